"""Statistics over trials. Resampling is seeded, so a report can be made again exactly."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

# It loads `stats` at the first use, by when a report's other processes are drawing.
import scipy

LEVEL = 0.95
_RESAMPLES, _BATCH = 2_000, 100


class Estimate(NamedTuple):
    """A statistic with its percentile bootstrap interval, which needs two trials or more."""

    value: float
    low: float | None
    high: float | None


def _bootstrap(statistic: Callable[..., Any], *samples: Sequence[float]) -> Estimate:
    data = [np.asarray(sample, float) for sample in samples]
    value = float(statistic(*data, axis=-1))
    if min(map(len, data)) < 2:
        return Estimate(value, None, None)
    low, high = scipy.stats.bootstrap(
        data,
        statistic,
        n_resamples=_RESAMPLES,
        batch=max(_BATCH, 200_000 // sum(map(len, data))),
        confidence_level=LEVEL,
        method="percentile",
        random_state=np.random.default_rng(0),
    ).confidence_interval
    return Estimate(value, float(low), float(high))


def mean(sample: Sequence[float]) -> Estimate:
    return _bootstrap(np.mean, sample)


def interquartile_mean(sample: Sequence[float]) -> Estimate:
    """The mean without the lowest and the highest quarter, each rounded down to whole trials."""
    return _bootstrap(lambda values, axis: scipy.stats.trim_mean(values, 0.25, axis=axis), sample)


def chance_of_fewer(first: Sequence[float], second: Sequence[float]) -> Estimate:
    """The probability that a trial of `first` is lower than one of `second`; ties count half."""

    def share(x: Any, y: Any, axis: int) -> Any:
        n, m = x.shape[axis], y.shape[axis]
        ranks = scipy.stats.rankdata(np.concatenate([x, y], axis=axis), axis=axis)
        return (ranks[..., n:].sum(axis=axis) - m * (m + 1) / 2) / (n * m)

    return _bootstrap(share, first, second)


def rate_bounds(events: int, trials: int) -> tuple[float, float]:
    """Exact (Clopper-Pearson) lower and upper bounds on a rate, each one-sided at `LEVEL`."""
    low = scipy.stats.beta.ppf(1 - LEVEL, events, trials - events + 1) if events else 0.0
    high = scipy.stats.beta.ppf(LEVEL, events + 1, trials - events) if events < trials else 1.0
    return float(low), float(high)
