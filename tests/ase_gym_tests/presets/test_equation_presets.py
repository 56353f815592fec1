"""The presets with `Equations` follow their environment's settings, or name them."""

import gymnasium as gym
import pytest

from agents import PriorContradiction, Shield
from ase_gym import check, presets
from tests.equation_systems import at_random, fly


def is_safe(env, preset):
    shield = Shield(env, prior=preset(env))
    return (
        not fly(shield, at_random, 300, fell=lambda step: step[2])[0]["falls"] and shield.guarantee
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"length": 0.9},
        {"gravity": 4.0, "force_mag": -20.0},
        {"tau": 0.01, "kinematics_integrator": "semi-implicit euler"},
        {"x_threshold": 1.0, "theta_threshold_radians": 0.4},
    ],
)
def test_cart_pole_far_from_stock(settings):
    vars((env := gym.make("CartPole-v1")).unwrapped).update(settings)
    assert is_safe(env, presets.cart_pole_on_track)


@pytest.mark.parametrize("name", ["x_threshold", "theta_threshold_radians", "tau", "gravity"])
def test_cart_pole_changed_after_its_preset_was_made(name):
    told = presets.cart_pole_on_track(env := gym.make("CartPole-v1"))
    vars(env.unwrapped)[name] /= 2
    with pytest.warns(PriorContradiction, match=name):
        assert Shield(env, prior=told).guarantee is None


@pytest.mark.slow
def test_the_inverted_pendulum():
    pytest.importorskip("mujoco")
    env = gym.wrappers.NormalizeObservation(gym.make("InvertedPendulum-v5", frame_skip=1))
    env.unwrapped.model.actuator_gear[0, 0] = 40
    assert is_safe(env, presets.inverted_pendulum)
    env.unwrapped.model.dof_armature[0] = 1
    with pytest.raises(ValueError, match="another dof_armature"):
        presets.inverted_pendulum(env)
    with pytest.raises(ValueError, match="is for InvertedPendulum"):
        presets.inverted_pendulum(gym.make("Hopper-v5"))


@pytest.fixture
def mujoco_pendulum():
    pytest.importorskip("mujoco")
    return gym.make("InvertedPendulum-v5")


@pytest.mark.slow
def test_a_weaker_motor_is_served(mujoco_pendulum):
    strong = presets.inverted_pendulum(mujoco_pendulum).constants["push"]
    mujoco_pendulum.unwrapped.model.actuator_gainprm[0, 0] = 0.3
    equations = presets.inverted_pendulum(mujoco_pendulum)
    assert equations.constants["push"][1] < strong[0]
    report = check(mujoco_pendulum, equations, steps=200)
    assert report.ok, report


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("actuator_forcerange", {"actuator_forcelimited": 1, "actuator_forcerange": (-1, 1)}),
        ("actuator_biastype", {"actuator_biastype": 1}),
        ("actuator_gaintype", {"actuator_gaintype": 1}),
        ("jnt_actfrclimited", {"jnt_actfrclimited": 1}),
        ("body_gravcomp", {"body_gravcomp": 0.5}),
        ("jnt_axis", {"jnt_axis": (0, 0, 1)}),
    ],
)
def test_a_setting_that_the_equations_leave_out_is_named(mujoco_pendulum, name, changes):
    for setting, value in changes.items():
        getattr(mujoco_pendulum.unwrapped.model, setting)[:] = value
    with pytest.raises(ValueError, match=f"another {name}"):
        presets.inverted_pendulum(mujoco_pendulum)
