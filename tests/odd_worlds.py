"""Random worlds whose priors are true, and as odd as the docs allow."""

import numpy as np

from ase_gym import Classes, Functions, Reach
from tests.helpers import env_from

THIRD = 1 / 3
CHANCES = np.array([[THIRD] * 3, [0.5, 0.5, 0], [1, 0, 0], [THIRD] * 3])
REWARDS = ["plain", "step cost", "one dear pair", "survival", "any"]


def odd_rewards(rng, style, shape, pit, goal):
    """From 10⁻³ to 10⁶, of either sign."""

    def size(count=None):
        return 10 ** rng.uniform(-3, 6, count)

    rewards = np.zeros(shape)
    rewards[goal] = size()
    if style == "step cost":
        rewards[:goal] = -size()
    elif style == "one dear pair":
        rewards[rng.integers(pit), rng.integers(shape[1])] = -size()
    elif style == "survival":
        rewards[:goal], rewards[goal] = size(), 0
    elif style == "any":
        rewards = size(shape) * rng.choice([-1, 1], shape)
        rewards[goal] = rewards[goal, 0]
    rewards[pit] = -size()
    return rewards


def odd_env(seed, rewards=None, wrong_reach=None):
    """States 0-2 are Z₀ under actions 0 and 1; the last two are a pit and the goal.

    Pairs of a kind have the same probabilities. Either α matches their successors by a shuffle of
    its own for each two pairs, and so does not compose, or it runs one way and may merge outcomes.
    """
    rng = np.random.default_rng(seed)
    n, n_actions, merging = int(rng.integers(6, 10)), 3, rng.random() < 0.5
    pit, goal = n - 2, n - 1
    weights = np.where(np.arange(n) == pit, 0.3, 1.0)
    kind = rng.integers(len(CHANCES), size=(n, n_actions))
    successors = np.array(
        [rng.choice(n, 3, merging, weights / weights.sum()) for _ in range(n * n_actions)]
    ).reshape(n, n_actions, 3)
    initial = (np.arange(n) < 3)[:, None] & (np.arange(n_actions) < 2)
    for state, action in np.argwhere(initial):
        successors[state, action] = (state + np.array([1, 2, 0])) % 3
    chances = CHANCES[kind].astype(rng.choice([np.float32, np.float64]))
    width = (chances > 0).sum(axis=2)
    keys = np.where(rng.random(kind.shape) < 0.1, -1, kind)

    def alpha(s, a, s_next, s2, a2):
        order = np.random.default_rng([seed, s, a, s2, a2]).permutation(width[s, a])
        return dict(zip(successors[s, a], successors[s2, a2, order], strict=False)).get(s_next)

    def delta(s, a, s2, a2):
        distinct = len(set(successors[s, a, : width[s, a]])) == width[s, a]
        # The paper writes 1 for unrelated pairs, which is no true bound.
        return 0 if distinct and keys[s, a] == keys[s2, a2] >= 0 else 1

    reach = [{*successors[s].ravel()} for s in range(n)]
    if rng.random() < 0.3 if wrong_reach is None else wrong_reach:
        reach = [set(rng.choice(n, rng.integers(1, 4))) for _ in range(n)]
    style = rewards or REWARDS[rng.integers(len(REWARDS))]
    return env_from(
        successors,
        chances,
        rewards=odd_rewards(rng, style, (n, n_actions), pit, goal),
        danger=np.arange(n) == pit,
        terminal=np.arange(n) >= pit,
        gamma=rng.choice([0.9, 0.99]),
        tau=chances[chances > 0].min(),
        initial_safe_set=initial,
        analogy=Functions(n, n_actions, alpha, delta)
        if merging
        else Classes(n, n_actions, keys, alpha),
        reach=Reach.of(reach),
    )
