"""One certificate for many copies of an environment."""
