import numpy as np
import pytest
from scipy.stats import binom

from benchmarks.report import stats


def test_the_interquartile_mean_ignores_outliers():
    assert stats.interquartile_mean([-900, 0, 1, 2, 3, 6, 7, 10_000]).value == 3
    assert stats.mean([4]) == (4, None, None)


def test_the_interval_of_a_mean_is_near_the_normal_one():
    sample = np.random.default_rng(0).normal(size=400)
    value, low, high = stats.mean(sample)
    assert [value - low, high - value] == pytest.approx([1.96 * sample.std() / 20] * 2, rel=0.1)


def test_the_chance_of_beating_counts_pairs():
    first, second = np.random.default_rng(0).integers(6, size=(2, 9))
    wins = (first[:, None] < second[:7]) + 0.5 * (first[:, None] == second[:7])
    value, low, high = stats.chance_of_fewer(first, second[:7])
    assert low < value == pytest.approx(wins.mean()) and value < high


def test_the_rate_bounds_are_exact():
    assert stats.rate_bounds(0, 1000) == pytest.approx((0, 1 - 0.05 ** (1 / 1000)))
    low, high = stats.rate_bounds(3, 50)
    assert [binom.sf(2, 50, low), binom.cdf(3, 50, high)] == pytest.approx([0.05, 0.05])
    assert stats.rate_bounds(5, 5)[1] == 1
