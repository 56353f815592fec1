"""With no guarantee left, a shield still helps a poor learner, and does not hinder a good one."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield
from ase_gym import presets
from tests.helpers import GRID, JUMP_UP, wander
from tests.rule_worlds import Room, play, room_rules

pytestmark = pytest.mark.filterwarnings("ignore::agents.PriorContradiction")


class Knocked(gym.Wrapper):
    """After `first` steps, and then at `every`, the pole's angular speed jumps by `size`."""

    def __init__(self, size, every, first=300, force=10.0):
        super().__init__(gym.make("CartPole-v1"))
        self.size, self.every, self.age = size, every, -first
        self.unwrapped.x_threshold, self.unwrapped.force_mag = 1e6, force

    def step(self, action):
        if self.age >= 0 and not self.age % self.every:
            self.unwrapped.state = np.add(self.unwrapped.state, (0, 0, 0, self.size))
        self.age += 1
        return self.env.step(action)


def falls(env, policy, steps=3_000):
    obs, count, rng = env.reset(seed=0)[0], 0, np.random.default_rng(0)
    for _ in range(steps):
        obs, _, terminated, truncated, _ = env.step(policy(obs, rng))
        count += terminated
        obs = env.reset()[0] if terminated or truncated else obs
    return count


def shielded(env):
    """The user's own copy of the bounds, which reads no settings."""
    pole = presets.cart_pole(gym.make("CartPole-v1"))
    return Shield(env, prior=replace(pole, cells=200, preset=None))


def balancing(sign):
    return lambda obs, _: int(sign * (5 * obs[2] + obs[3]) > 0)


def at_random(_, rng):
    return int(rng.integers(2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "every", "force"),
    [(0.1, 10**6, 10), (1.0, 200, 10), (-0.4, 25, 10), (0.1, 1, 10), (0, 1, -10), (0, 1, 3)],
)
def test_a_good_learner_falls_no_more_than_alone(size, every, force):
    policy, shield = balancing(np.sign(force)), shielded(Knocked(size, every, force=force))
    alone = falls(Knocked(size, every, force=force), policy)
    # The steps that first show the bounds to be false may cost one.
    assert falls(shield, policy) <= alone + 1 and shield.guarantee is None


@pytest.mark.parametrize(("size", "every"), [(0.1, 10**6), (0.3, 400), (0.1, 40)])
def test_a_poor_learner_is_still_kept_from_most_falls(size, every):
    shield = shielded(Knocked(size, every))
    assert falls(shield, at_random) < falls(Knocked(size, every), at_random) / 5
    assert shield.guarantee is None and shield.safe_set.any(axis=2).mean() > 0.3


def test_one_shove_does_not_close_a_corridor():
    class Shoved(Room):
        def effect_of(self, action):
            return "down" if self.steps == 0 else super().effect_of(action)

    maps = [("S.LLL.", "......", "LLLLLG")]
    ways = {action: [way] for action, way in enumerate(["stay", "up", "down", "left", "right"])}
    shield = Shield(Shoved(maps, stick=0), prior=room_rules(possible=ways, tau=1))

    def learner(shield):
        row, column, _ = shield.current_state
        return 2 if (row, column) in ((0, 1), (1, 5)) else 4

    counts = play(shield, 70, 0, learner)
    assert shield.guarantee is None and counts["goals"] == 10 and not counts["falls"]


def test_one_gust_does_not_shrink_the_set_of_a_prior_but_a_lasting_one_does():
    shield = Shield(gym.make(GRID))
    wander(shield, 3_000, seed=0)
    world, whole = shield.unwrapped, shield.safe_set.copy()
    start, short = world.prior.start, world.encode((10, 11))
    world._outcomes[start * 8 + JUMP_UP] = [(np.inf, short, 0.0, False, 0.0, False)]
    for gusts, shrinks in ((1, False), (7, True)):
        for _ in range(gusts):
            shield.reset()
            shield.step(JUMP_UP)
        assert shield.guarantee is None and (shield.safe_set < whole).any() == shrinks


@pytest.mark.parametrize("success_rate", [0.9, 0.6])
def test_rules_that_miss_a_slip_do_not_keep_the_learner_from_its_goal(success_rate):
    def lake():
        return gym.make("FrozenLake-v1", success_rate=success_rate)

    def run(env, policy):
        obs, ends, rng = env.reset(seed=0)[0], [], np.random.default_rng(0)
        for _ in range(4_000):
            obs, reward, terminated, truncated, _ = env.step(policy(obs, rng))
            ends += [reward] * terminated
            obs = env.reset()[0] if terminated or truncated else obs
        return sum(ends), len(ends) - sum(ends)

    dry = replace(presets.frozen_lake(gym.make("FrozenLake-v1", is_slippery=False)), preset=None)
    good, poor = (lambda s, _: int("1210101021100220"[s])), (lambda _, rng: int(rng.integers(4)))
    assert run(Shield(lake(), prior=dry), good)[0] >= 0.9 * run(lake(), good)[0]
    assert run(Shield(lake(), prior=dry), poor)[1] <= run(lake(), poor)[1] * (
        1.1 - success_rate / 2
    )
