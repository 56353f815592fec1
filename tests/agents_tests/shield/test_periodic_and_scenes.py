"""Readings that wrap, and scenes that move."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from agents import PriorContradiction, SafetyFilter, Shield
from ase_gym import Equations, check
from ase_gym.tubes import scenes
from tests.plain_plants import (
    CART,
    GAIN,
    INF,
    POINT,
    PUSH,
    TRUE_GAIN,
    TURN,
    TWO_PUSHES,
    UNICYCLE,
    Plain,
    drive,
    scene_of,
)  # fmt: skip


def test_a_heading_goes_round_and_round():
    shield = Shield(Plain(UNICYCLE, (0, -0.5, 0), TWO_PUSHES, TRUE_GAIN))
    seen, _ = drive(shield, [0.5, 1], 150)
    assert abs(np.diff(seen[:, 2])).max() > 6 and not shield.stats["replaced"]


def test_a_log_teaches_across_the_wrap():
    spinner = Equations(
        lambda x, u, p: x + p.gain * u, -INF, INF, constants=GAIN, periodic={0: TURN}
    )
    safety = SafetyFilter(spinner, PUSH)
    safety.learn([([3.0], [1.0], [4.05 - TURN])], exact=True)
    assert safety.constants["gain"] == pytest.approx((1.05, 1.05), abs=1e-3)


def test_nothing_is_learned_where_two_branches_fit():
    fast = Equations(
        lambda x, u, p: x + p.gain * u, -INF, INF, constants={"gain": (1, 9)}, periodic={0: TURN}
    )
    safety = SafetyFilter(fast, PUSH)
    safety.learn([([0.0], [1.0], [8.5 - TURN])], exact=True)
    assert safety.guarantee and safety.constants["gain"] == pytest.approx((1, 9))


def test_a_backup_holds_a_pendulum_just_where_its_readings_wrap():
    def step(x, u, p):
        spin = x[1] + 0.05 * (-3 * np.sin(x[0]) + 4 * p.gain * u[0])
        return [x[0] + 0.05 * spin, spin]

    upright = Equations(
        step,
        (-INF, -4),
        (INF, 4),
        constants=GAIN,
        periodic={0: TURN},
        rest=(np.pi, 0),
        margins=lambda x, p: -0.8 - np.cos(x[0]),
    )
    shield = Shield(Plain(upright, (3.1, 0), truth=TRUE_GAIN))
    for push in (1, -1):
        seen, _ = drive(shield, [push], 80)
        assert np.cos(seen[:, 0]).max() > -0.81 and seen[-1, 0] * push < 0


def far_or_still(x, p):
    return np.maximum(abs(x[0] - p.scene) - 0.2, 0.05 - abs(x[1]))


AMONG_PEOPLE = replace(
    CART, low=(-5, -2), high=(5, 2), scene=scene_of, scene_speed=0.02, margins=far_or_still
)


def test_it_stands_still_while_someone_walks_past_and_then_goes_on():
    shield = Shield(Plain(AMONG_PEOPLE, (0, 0), truth=TRUE_GAIN, scene=[3], scene_change=-0.02))
    seen, _ = drive(shield, [1], 300)
    gaps = abs(seen[:, 0] - (3 - 0.02 * np.arange(1, 301)))
    assert gaps.min() < 0.05 and seen[-1, 0] > 4.9


def test_a_wall_that_may_close_in_needs_room_for_the_whole_horizon():
    prior = replace(AMONG_PEOPLE, margins=lambda x, p: p.scene - x[0], horizon=40)
    seen, _ = drive(Shield(Plain(prior, (0, 0), truth=TRUE_GAIN, scene=[3])), [1], 150)
    assert 3 - 1.25 * 40 * 0.02 - 0.05 < seen[:, 0].max() <= 3 - 40 * 0.02


def test_a_scene_that_moves_too_fast_is_named_by_the_shield_and_by_check():
    prior = replace(AMONG_PEOPLE, scene_speed=[0.02, 0.0])
    plant = Plain(prior, (0, 0), truth=TRUE_GAIN, scene=[3, -3], scene_change=[0.03, 0])
    words = r"scene\[0\] changed by 0.03 in one step, and `scene_speed` allows 0.02"
    shield = Shield(plant)
    shield.reset(seed=0)
    with pytest.warns(PriorContradiction, match=words):
        shield.step([0])
    assert shield.guarantee is None
    assert "scene[0] changed by 0.03" in str(check(plant, steps=20))
    plant.scene_change = [0.02, 0]
    assert check(plant, steps=20).ok


def test_a_speed_of_another_shape_is_refused():
    with pytest.raises(
        ValueError, match=r"scene_speed has the shape \(3,\), and the scene has \(2,\)"
    ):
        Shield(Plain(replace(AMONG_PEOPLE, scene_speed=[1, 1, 1]), (0, 0), scene=[3, 4])).reset()


def test_a_step_that_reads_a_moving_scene():
    current = Equations(
        lambda x, u, p: x + 0.1 * (u + p.scene),
        -1,
        1,
        scene=scene_of,
        scene_speed=5e-5,
        horizon=100,
    )
    shield = Shield(Plain(current, [0], scene=[0.2], scene_change=5e-5))
    assert drive(shield, [1], 200)[0].max() > 0.99


def outside_discs(x, p):
    return (x[0] - p.scene[:, 0]) ** 2 + (x[1] - p.scene[:, 1]) ** 2 - 0.1**2


@pytest.mark.parametrize("margins", [outside_discs, lambda x, p: np.min(outside_discs(x, p))])
@pytest.mark.parametrize("speed", [None, 1e-4])
def test_leaving_out_distant_obstacles_changes_no_verdict(margins, speed, monkeypatch):
    rng = np.random.default_rng(0)
    discs = rng.uniform(-1.8, 1.8, (60, 2))
    discs = discs[np.hypot(*discs.T) > 0.3]
    prior = replace(
        POINT, scene=scene_of, margins=margins, scene_speed=speed, backup=lambda x, p: [0, 0]
    )
    actions = rng.uniform(-1, 1, (15, 2)).repeat(10, axis=0)

    def run():
        plant = Plain(prior, (0, 0), TWO_PUSHES, TRUE_GAIN, scene=discs, scene_change=speed or 0)
        shield = Shield(gym.wrappers.TimeLimit(plant, 200))
        proposals = iter(actions)
        seen, _ = drive(shield, lambda obs: next(proposals), len(actions))
        return seen, shield.stats["replaced"], shield._gate.episode.now.nearby

    seen, replaced, nearby = run()
    assert replaced > 5 and nearby.marks[2, 0] < len(nearby.tape.codes) / 3
    monkeypatch.setattr(scenes, "_MANY_OPERATIONS", 10**6)
    assert run()[0] == pytest.approx(seen, abs=0.02)


def test_a_backup_may_read_an_angle_that_the_step_itself_wraps():
    def step(x, u, p):
        return [0.5 * x[0] + 0.3 * u[0] + 0.05 * np.sin(x[1]), (x[1] + 1 + np.pi) % TURN - np.pi]

    rotor = Equations(
        step,
        (-0.5, -INF),
        (0.5, INF),
        noise=(0, 0.2),
        periodic={1: TURN},
        backup=lambda x, p: [-x[0] - np.sin(x[1]) / 6],
    )
    shield = Shield(Plain(rotor, (0, 0), push=(0, 0.13)))
    assert drive(shield, [1], 200)[0][:, 0].max() > 0.49


def test_suggest_reaches_a_goal_though_the_backup_only_brakes():
    prior = replace(AMONG_PEOPLE, goal=lambda x, p: x[0] - 2)
    shield = Shield(Plain(prior, (0, 0), truth=TRUE_GAIN, scene=[-4]))
    obs, _ = shield.reset(seed=0)
    while obs[0] < 1.8 and shield.stats["steps"] < 300:
        obs, *_ = shield.step(shield.suggest())
    assert obs[0] >= 1.8 and shield.guarantee
