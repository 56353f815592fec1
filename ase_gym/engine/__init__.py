"""A true model, its ground truth, and the environments that step it."""
