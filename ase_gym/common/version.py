"""The release. The build reads it from here, and each of the three packages exposes it."""

__version__ = "0.1.0"
