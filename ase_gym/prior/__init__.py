"""What a learner is told. Nothing here holds a transition probability."""

from ase_gym.prior.tabular import ROUNDING, PairTable, Prior, least_chance, most_successors

__all__ = ["ROUNDING", "PairTable", "Prior", "least_chance", "most_successors"]
