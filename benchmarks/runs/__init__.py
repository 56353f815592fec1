"""Run folders, and the trials stored in them."""
