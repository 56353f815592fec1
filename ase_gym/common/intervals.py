"""Intervals for a chance that hold at every number of samples at once."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common.arrays import Floats

_HALVINGS = 45
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def chance_interval(hits: ArrayLike, trials: ArrayLike, share: ArrayLike) -> tuple[Floats, Floats]:
    """Return bounds that ever miss the true chance with probability at most `share`.

    A chance p is dropped once the samples are 1/share times likelier under a Beta(½, ½) mixture
    than under p. For the true p that ratio is a martingale, so Ville's inequality bounds the
    chance that it ever gets there.
    """
    hits, trials = np.asarray(hits, float), np.asarray(trials, float)
    misses = trials - hits
    mixture = _log_gamma(hits + 0.5) + _log_gamma(misses + 0.5) - _log_gamma(trials + 1)
    least_likelihood = mixture - math.log(math.pi) + np.log(share)
    # Row 0 closes in on the lower end and row 1 on the upper, each from outside.
    kept = np.stack([hits / np.maximum(trials, 1)] * 2)
    dropped = np.stack([np.zeros_like(hits), np.ones_like(hits)])
    for _ in range(_HALVINGS):
        middle = (kept + dropped) / 2
        chance = middle.clip(1e-300, 1 - 1e-16)
        stands = hits * np.log(chance) + misses * np.log1p(-chance) > least_likelihood
        kept, dropped = np.where(stands, middle, kept), np.where(stands, dropped, middle)
    return dropped[0], dropped[1]
