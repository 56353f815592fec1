"""Configs, the trials that they spell out, and where those run."""
