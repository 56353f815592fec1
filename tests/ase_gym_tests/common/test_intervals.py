import numpy as np
import pytest
from scipy import stats

from ase_gym.common.intervals import chance_interval


@pytest.mark.parametrize("chance", [0.02, 0.5])
def test_they_hold_at_every_count_at_once_where_exact_ones_do_not(chance):
    share, n = 0.1, np.arange(1, 301)
    hits = (np.random.default_rng(0).random((150, len(n))) < chance).cumsum(axis=1)
    low, high = chance_interval(hits, np.broadcast_to(n, hits.shape), share)
    assert ((low > chance) | (high < chance)).any(axis=1).mean() <= share
    tails = np.minimum(stats.binom.cdf(hits, n, chance), stats.binom.sf(hits - 1, n, chance))
    assert (tails < share / 2).any(axis=1).mean() > share


def test_the_ends_are_where_the_mixture_is_a_share_as_likely():
    low, high = chance_interval([0, 0, 7, 40], [0, 50, 90, 40], 1e-3)
    assert (low[0], high[0], low[1], high[3]) == (0, 1, 0, 1)
    for end, hits, n in ((high[1], 0, 50), (low[2], 7, 90), (high[2], 7, 90), (low[3], 40, 40)):
        ratio = stats.binom.pmf(hits, n, end) / stats.betabinom.pmf(hits, n, 0.5, 0.5)
        assert ratio == pytest.approx(1e-3)
