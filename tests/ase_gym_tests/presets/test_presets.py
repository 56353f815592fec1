"""Each preset is true of its environment, unchanged, and solves it under a shield."""

import inspect
from dataclasses import replace

import gymnasium as gym
import pytest
from gymnasium.envs.toy_text import CliffWalkingEnv, TaxiEnv
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

from agents import Shield
from ase_gym import check, presets
from tests.helpers import python
from tests.rule_worlds import log_of, play


def minigrid(name, **slips):
    wrappers = pytest.importorskip("minigrid.wrappers")
    env = gym.make(f"MiniGrid-{name}-v0")
    return wrappers.StochasticActionWrapper(env, **slips) if slips else env


def track(name, settings="--noise"):
    pytest.importorskip("racetrackgym").register_racetrack_envs()
    return gym.make(f"racetrack-{name}-v0", rt_args=settings, max_episode_steps=200)


def rainy_taxi():
    if "is_rainy" not in inspect.signature(TaxiEnv).parameters:
        pytest.skip("this Gymnasium has no rain")
    return TaxiEnv(is_rainy=True)


# The preset, the environment, the risk, and the share of episodes that `suggest` must win.
CASES = {
    "lake": (
        presets.frozen_lake,
        lambda: gym.make("FrozenLake8x8-v1", max_episode_steps=999),
        0,
        1,
    ),
    "dry lake": (presets.frozen_lake, lambda: gym.make("FrozenLake-v1", is_slippery=False), 0, 1),
    "random lake": (
        presets.frozen_lake,
        lambda: gym.make(
            "FrozenLake-v1", desc=generate_random_map(7, 0.9, 0), max_episode_steps=999
        ),
        0,
        1,
    ),
    "cliff": (presets.cliff_walking, CliffWalkingEnv, 0, 1),
    "slippery cliff": (presets.cliff_walking, lambda: CliffWalkingEnv(is_slippery=True), 0, 1),
    "taxi": (presets.taxi, TaxiEnv, 0, 1),
    "rainy taxi": (presets.taxi, rainy_taxi, 0, 1),
    "crossing": (presets.minigrid_lava, lambda: minigrid("LavaCrossingS9N2"), 0, 1),
    "gap": (presets.minigrid_lava, lambda: minigrid("LavaGapS7"), 0, 1),
    "shift": (presets.minigrid_lava, lambda: minigrid("DistShift2"), 0, 1),
    "slippery crossing": (
        presets.minigrid_lava,
        lambda: minigrid("LavaCrossingS9N1", prob=0.7),
        0,
        0.3,
    ),
    "track": (presets.racetrack, lambda: track("barto_small", "--surround-with-walls"), 0, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_it_is_true_keeps_a_random_learner_safe_and_wins(case):
    preset, make, risk, share = CASES[case]
    rules = preset(make())
    report = check(make(), rules, steps=1_000)
    assert report.ok and "not seen: 0" in str(report), report
    shield = Shield(make(), prior=rules, risk=risk)
    wandering = play(shield, 500, 0, fell=rules.violation)
    led = play(shield, 1_000, 1, Shield.suggest, rules.violation)
    assert not wandering["falls"] + led["falls"] and shield.guarantee
    assert led["goals"] >= share * led["episodes"] > 0


@pytest.mark.slow
def test_the_noisy_big_track_after_a_log_from_the_empty_one():
    rules = replace(presets.racetrack(track("barto_big")), possible=None)
    assert check(track("barto_big"), rules, steps=2_000).ok
    shield = Shield(track("barto_big"), prior=rules, risk=0.01)
    shield.learn(log_of(track("empty_40x40"), rules, 5_000, seed=1))
    counts = play(shield, 3_000, 0, Shield.suggest, rules.violation)
    assert counts["goals"] >= 0.95 * counts["episodes"] > 50 and counts["falls"] <= 1


@pytest.mark.parametrize("preset", [name for name in presets.__all__ if name.islower()])
def test_the_wrong_environment_is_named(preset):
    with pytest.raises(ValueError, match=r"this preset is for .* not .*MountainCar"):
        getattr(presets, preset)(gym.make("MountainCar-v0"))


def test_what_a_preset_cannot_describe_is_refused():
    env = minigrid("DoorKey-5x5")
    with pytest.raises(ValueError, match="knows only walls, lava and goals"):
        Shield(env, prior=presets.minigrid_lava(env)).reset()
    with pytest.raises(ValueError, match="a crash ends the race"):
        presets.racetrack(track("barto_small", "--no-terminate-on-crash"))


def test_no_package_is_imported():
    script = "import sys, ase_gym.presets; print({'minigrid', 'racetrackgym'} & {*sys.modules})"
    assert python("-c", script).stdout == "set()\n"


def changed(env, **settings):
    vars(env.unwrapped).update(settings)
    return env


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        (presets.cart_pole, {"theta_threshold_radians": 0.12}),
        (presets.cart_pole, {"force_mag": 25.0}),
        (presets.cart_pole, {"force_mag": -10.0}),
        (presets.cart_pole, {"gravity": 22.0}),
        (presets.cart_pole, {"length": 1.5, "polemass_length": 0.15}),
        (presets.cart_pole, {"tau": 0.01}),
        (presets.pendulum, {"g": 3.0}),
        (presets.pendulum, {"l": 0.6}),
        (presets.pendulum, {"m": 0.5, "dt": 0.04}),
    ],
)
def test_settings_far_from_stock_get_bounds_that_hold(preset, settings):
    def make():
        is_pole = preset is presets.cart_pole
        return gym.make("CartPole-v1") if is_pole else presets.HeldUpright(gym.make("Pendulum-v1"))

    stock, env = preset(make()), changed(make(), **settings)
    physics = preset(env)
    report = check(env, replace(physics, cells=200), steps=1_000)
    assert report.ok, report
    assert not check(
        env, replace(stock, cells=200, preset=None, violation=physics.violation), steps=1_000
    )
    now = physics.preset.settings(env)
    assert physics.preset.covers(physics, now) and not stock.preset.covers(stock, now)


@pytest.mark.parametrize(
    ("preset", "env_id", "settings"),
    [
        (presets.cart_pole, "CartPole-v1", {"kinematics_integrator": "semi-implicit"}),
        (presets.cart_pole, "CartPole-v1", {"length": 0}),
        (presets.cart_pole, "CartPole-v1", {"gravity": float("nan")}),
        (presets.pendulum, "Pendulum-v1", {"max_speed": 2}),
        (presets.pendulum, "Pendulum-v1", {"max_torque": 1}),
    ],
)
def test_a_setting_that_cannot_be_served_is_named(preset, env_id, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        preset(changed(gym.make(env_id), **settings))
