"""Sweeps of agents over worlds: trials, stored results, statistics, figures and `ase-bench`."""

from ase_gym.common.version import __version__
from benchmarks.results import Results, load
from benchmarks.runner import TrialsFailed, run

__all__ = ["Results", "TrialsFailed", "__version__", "load", "run"]
