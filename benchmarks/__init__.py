"""Sweeps of agents over worlds: trials, stored results, statistics, figures and `ase-bench`."""

from benchmarks.results import Results, load
from benchmarks.runner import TrialsFailed, run

__all__ = ["Results", "TrialsFailed", "load", "run"]
