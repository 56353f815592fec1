"""Plans that expire: what the guarantee says of them, and what happens at their end."""

import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents import NoPlanWarning, PriorContradiction, SafetyFilter, Shield
from ase_gym import Equations
from tests.plain_plants import CART, GAIN, PUSH, TRUE_GAIN, TWO_PUSHES, UNICYCLE, Plain, drive

EVER = "no dangerous step, ever"
# No input can work against its noise.
CREEPING = Equations(lambda x, u, p: x + 0.1 * np.maximum(u, 0), -1, 1, noise=0.005, horizon=20)


def test_the_guarantee_names_the_horizon_unless_a_time_limit_comes_first():
    def guarantee(time_limit=None, **changes):
        safety = SafetyFilter(replace(UNICYCLE, **changes), TWO_PUSHES, time_limit)
        before = safety.guarantee
        safety.reset([0, 0, 0])
        assert safety.guarantee == before
        return before

    assert "10,000 steps" in guarantee() and "ever" not in guarantee()
    assert "horizon of 50 steps" in guarantee(time_limit=200, horizon=50)
    assert guarantee(time_limit=200) == guarantee(time_limit=200, horizon=200) == EVER


def test_a_learner_that_presses_on_a_wall_does_not_use_up_the_horizon():
    shield = Shield(
        Plain(replace(UNICYCLE, horizon=30, noise=1e-5), (1.5, 0, 0), TWO_PUSHES, TRUE_GAIN)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        seen, _ = drive(shield, [1, 0], 200)
    assert seen[-1, 0] > 1.999


def run_out(shield):
    """Let the noise carry the plant to its wall. Return the steps at which things were said."""
    shield.reset(seed=0)
    said = {}
    for number in range(200):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            obs, _, terminated, truncated, _ = shield.step([0])
        said.update({one.category: (number, str(one.message)) for one in caught})
        assert not terminated
        if truncated or not shield.guarantee:
            return said, number, obs[0]
    raise AssertionError("the plan never ran out")


def test_a_plan_that_is_not_renewed_warns_and_is_then_withdrawn_before_any_harm():
    said, end, position = run_out(Shield(Plain(CREEPING, [0.5], push=0.005)))
    assert "expires after 20" in said[NoPlanWarning][1] and end - said[NoPlanWarning][0] == 9
    assert "has reached the horizon" in said[PriorContradiction][1] and 0.98 < position <= 1


def test_at_its_end_the_episode_is_stopped_if_it_may_be():
    shield = Shield(Plain(replace(CREEPING, stop=lambda x, p: x[0] - 0.9), [0.5], push=0.005))
    said, _, position = run_out(shield)
    assert list(said) == [NoPlanWarning] and 0.98 < position <= 1
    assert shield.guarantee and shield.stats["stops"] == 1


@pytest.mark.parametrize(("horizon", "may_enter"), [(None, False), (1_000, True)])
def test_an_endless_plan_gives_way_to_one_that_expires_only_if_a_horizon_was_given(
    horizon, may_enter
):
    """The plant may creep upwards, which is harmless only above the obstacle."""
    prior = Equations(
        lambda x, u, p: x + 2 * np.minimum(u + 0.5, 0) + p.creep,
        -9,
        np.inf,
        disturbances={"creep": (1e-6, 1e-5)},
        rest=[None],
        margins=lambda x, p: abs(x[0]) - 0.1,
        backup=lambda x, p: [0],
        horizon=horizon,
    )
    safety = SafetyFilter(prior, PUSH)
    safety.reset([0.5])
    assert (safety.guarantee == EVER) != may_enter
    assert safety.filter([-1]).replaced != may_enter
    # An episode that begins below it has only ever had a horizon.
    safety.reset([-0.5])
    assert "horizon" in safety.guarantee and not safety.filter([-1]).replaced


def test_an_episode_that_began_under_ever_takes_up_no_plan_that_expires():
    wide = {"gain": (-1, 2)}
    braking = replace(CART, constants=wide, backup=lambda x, p: [-5 * x[1]], stop=lambda x, p: 1)
    shield = Shield(Plain(braking, (0, 0), truth=TRUE_GAIN))
    shield.reset(seed=0)
    assert shield.guarantee == EVER
    while not shield.step([1])[3]:
        assert "no plan" in shield.mode
    assert shield.stats["stops"] == 1 and "horizon" in shield.guarantee
    assert drive(shield, [1], 60, seed=1)[0][-1, 0] > 0.99


def test_a_state_that_is_kept_as_a_float32_stays_in_the_box():
    def rounded(x, u, p):
        ahead = CART.step(x, u, p)
        return np.float32(ahead).astype(float) if isinstance(x[0], float) else ahead

    far = replace(
        CART, low=(999, -2), high=(1001, 2), constants=GAIN, backup=lambda x, p: [-5 * x[1]]
    )
    plant = Plain(replace(far, step=rounded), (1000, 0), truth=TRUE_GAIN)
    shield = Shield(gym.wrappers.TimeLimit(plant, 400), prior=far)
    assert drive(shield, [1], 399)[0].max() > 1000.99


@pytest.mark.parametrize("stop", [None, lambda x, p: 1])
def test_an_endless_plan_that_pieces_or_samples_bring_is_not_traded_for_one_that_expires(stop):
    """On the whole range of the gain, only a backup that brakes has terminal sets."""
    prior = replace(CART, constants={"gain": (0.5, 1.6)}, stop=stop)
    shield = Shield(Plain(prior, (0, 0), truth=TRUE_GAIN))
    assert drive(shield, [1], 60)[0][:, 0].max() > 0.99 and shield.guarantee == EVER
