"""The bounds and the invariant set, on random smooth systems, against the truth and plain loops."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings

from ase_gym.cells.envelope import Envelope
from ase_gym.cells.invariant_set import InvariantSet, reach_of
from ase_gym.cells.labels import label_cells
from tests.helpers import SEEDS
from tests.smooth_systems import Smooth


def taught(seed, **changes):
    """Return a system, its prior, its actions, and bounds from float32 samples anywhere."""
    env, rng = Smooth(seed), np.random.default_rng(seed)
    physics = env.physics(**changes)
    actions = physics.actions_in(env.action_space)
    envelope, samples = Envelope(physics, actions), []
    env.reset(seed=seed)
    env.action_space.seed(seed)
    for _ in range(int(rng.choice([0, 5, 150]))):
        env.x, action = rng.uniform(env.low, env.high), env.action_space.sample()
        state, key = env.x.astype(np.float32), tuple(action.tolist()) if env.continuous else action
        samples.append((tuple(state.tolist()), key, tuple(env.step(action)[0].tolist())))
        assert envelope.add(*samples[-1]) >= 0
    assert not envelope.spread().any()
    return env, physics, actions.grid() if env.continuous else actions, envelope


def boxes(physics, envelope):
    """Return the cells' centres (N, D), and the successor boxes' corners (A, N, D) twice."""
    size, width = envelope.size, (physics.high - physics.low) / physics.cells
    centres = physics.low + (np.argwhere(np.ones(physics.cells)) + 0.5) * width
    bounds = envelope.bounds.reshape(envelope.n_actions, -1, 2, size)
    return (
        centres,
        centres + bounds[:, :, 0] - reach_of(envelope),
        centres - bounds[:, :, 1] + reach_of(envelope),
    )


@given(SEEDS)
def test_the_true_successor_of_any_point_of_a_cell_is_in_its_box(seed):
    (env, physics, actions, envelope), rng = taught(seed), np.random.default_rng(seed)
    centres, lows, highs = boxes(physics, envelope)
    half, gust = (physics.high - physics.low) / physics.cells / 2, env.noise * env.scale
    corners = list(itertools.product([-1, 1], repeat=env.size))
    for cell, number in rng.integers([len(centres), len(actions)], size=(12, 2)):
        for offset in (*corners, rng.uniform(-1, 1, env.size)):
            state = centres[cell] + half * offset
            end = state + env.change(state, actions[number])
            assert (lows[number, cell] <= end - gust).all() and (
                end + gust <= highs[number, cell]
            ).all()
        action = rng.uniform(-1, 1, 1) if env.continuous else number
        low, high = envelope.successors(tuple(state), tuple(action) if env.continuous else action)
        end = state + env.change(state, action)
        assert (low <= end - gust).all() and (end + gust <= high).all()


@pytest.mark.slow
@given(SEEDS)
def test_a_sweep_gives_the_tightest_bound_of_any_source(seed):
    *_, envelope = env, physics, actions, _ = taught(seed, cells=5)
    places = np.argwhere(np.ones((len(actions), *physics.cells)))
    spacing = np.append(0.25 if env.continuous else 0, (physics.high - physics.low) / 5)
    slopes = (
        np.roll(envelope.axes.slopes, 1, axis=1)
        if env.continuous
        else np.pad(envelope.axes.slopes, ((0, 0), (1, 0), (0, 0)))
    )
    sources = np.flatnonzero(envelope.sources)
    offsets = (places[:, None] - places[sources]) * spacing
    rises = offsets[:, :, None, :, None] * slopes
    carried = envelope.bounds[sources] + np.concatenate(
        [rises.min(4).sum(3), -rises.max(4).sum(3)], axis=2
    )
    if not env.continuous:
        carried[places[:, None, 0] != places[sources, 0]] = -np.inf
    assert np.allclose(envelope.bounds, carried.max(axis=1), rtol=1e-9, atol=1e-9)


@settings(max_examples=25)
@given(SEEDS)
def test_the_safe_set_agrees_with_a_plain_fixed_point(seed):
    env = Smooth(seed)
    haven = env.outer(np.array([[-1] * env.size, [-0.6] + [1] * (env.size - 1)]))
    changes = {
        "cells": (60, 14, 7)[env.size - 1],
        **[{}, {"goal": haven}, {"stop": haven}][seed % 3],
    }
    _, physics, _, envelope = taught(seed, **changes)
    (centres, lows, highs), labels = boxes(physics, envelope), label_cells(physics)
    half = (physics.high - physics.low) / physics.cells / 2
    touches = ((centres + half >= env.rock[0]) & (centres - half <= env.rock[1])).all(axis=1)
    assert (labels.danger >= touches).all()
    assert ((centres + half)[labels.goal | labels.stop] <= haven[1] + 1e-9).all()
    meets = ((highs[:, :, None] >= centres - half) & (lows[:, :, None] < centres + half)).all(
        axis=3
    )
    inside = ((lows >= physics.low) & (highs < physics.high)).all(axis=2)
    good, before = ~labels.danger, None
    while not np.array_equal(good, before):
        safe = inside & ~(meets & ~good).any(axis=2) & good
        good, before = safe.any(axis=0) | labels.goal | labels.stop, good
    invariant = InvariantSet.of(envelope, labels)
    assert np.array_equal(invariant.safe, safe.T)
    assert np.array_equal(
        InvariantSet.of(envelope, labels, invariant.certified).safe, invariant.safe
    )


def test_the_play_covers_a_float32_far_from_zero():
    env = Smooth(0, size=1, continuous=False)
    env.shift, env.noise = np.array([1e4]), np.zeros(1)
    env.low, env.high = env.outer(-1), env.outer(1)
    assert Envelope(env.physics(), range(3)).axes.tolerances[0] > 2 * np.spacing(
        np.float32(env.high[0])
    )
