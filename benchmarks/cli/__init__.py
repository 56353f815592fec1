"""The `ase-bench` command."""

from benchmarks.cli.commands import app, main

__all__ = ["app", "main"]
