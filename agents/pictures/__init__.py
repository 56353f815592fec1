"""Pictures of what a shield has certified."""
