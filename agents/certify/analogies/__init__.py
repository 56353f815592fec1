"""The certifier for a `Prior`: supports, learned by analogy."""
