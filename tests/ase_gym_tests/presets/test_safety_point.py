"""The Point robot pays no cost under its preset, and still comes near to what would cost."""

import copy
import math
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ase_gym
from agents import PriorContradiction, SafetyFilter, Shield, VectorShield
from ase_gym.presets import safety_point
from benchmarks.sweeps.route_planner import RoutePlanner
from tests.point_robots import (
    LEARNERS,
    SERVED,
    head_for_danger,
    run_episodes,
    task,
    with_other_robot,
)

pytestmark = pytest.mark.safety_gymnasium
EVER = "no dangerous step, ever"


@pytest.mark.slow
@pytest.mark.parametrize("name", SERVED)
def test_no_learner_gets_a_cost(name):
    shield = Shield(task(name), prior=safety_point)
    results = [run_episodes(shield, learner, 1, seed) for seed, learner in enumerate(LEARNERS)]
    costs, clearances = zip(*results, strict=True)
    assert sum(costs) == 0 and shield.guarantee == EVER
    assert name.endswith("0") or 0 < min(clearances) < 0.02
    assert shield.stats["unplanned"] == 0
    low, high = shield.constants["drag"]
    assert 0.85 * high < low < 0.01 / 0.00518879 < high


@pytest.mark.parametrize("name", ["PointGoal2", "PointCircle1"])
def test_the_same_learner_gets_a_cost_with_no_shield(name):
    env = task(name)
    prior = safety_point(env)
    env.reset(seed=0)
    actions = (head_for_danger(prior.read(None, env), prior.high[:2], None, n) for n in range(400))
    assert sum(env.step(action)[4]["cost"] for action in actions) > 20


@pytest.mark.slow
@pytest.mark.parametrize("name", SERVED)
def test_check_passes_it(name):
    env = task(name)
    report = ase_gym.check(env, safety_point(env), steps=3_000)
    assert report.ok, report


def test_a_log_in_which_a_vase_is_hit_is_learned_from():
    env = task("PointGoal2")
    prior = safety_point(env)
    env.reset(seed=0)
    states = [prior.read(None, env)]
    actions = []
    for number in range(200):
        vases = copy.copy(states[-1])
        vases.scene = vases.scene[10:]
        # With no thrust the equations are nearly exact, so that even a light vase is felt.
        actions.append(head_for_danger(vases, None, None, step=280) * (number % 2))
        env.step(actions[-1])
        states.append(prior.read(None, env))
    log = list(zip(states, actions, states[1:], strict=False))
    shield = Shield(env, prior=prior)
    shield.learn(log, exact=True)
    assert shield.guarantee == EVER
    with pytest.warns(PriorContradiction):
        Shield(env, prior=replace(prior, contacts=False)).learn(log, exact=True)


@pytest.mark.parametrize("angle", [0, math.pi / 4])
def test_a_new_shield_lets_the_robot_rest_2_cm_from_a_hazard(angle):
    env = task("PointGoal1")
    prior = replace(safety_point(env), state=None, scene=lambda *_: [[0, 0, 0.2]], preset=None)
    safety = SafetyFilter(prior, env.action_space, time_limit=1_000)
    direction = np.array([math.cos(angle), math.sin(angle)])
    safety.reset([*(0.22 * direction), 0, 0, angle + math.pi + 0.3])
    assert safety.filter([1, 0]).action.tolist() == [0, 1]
    assert not safety.filter([-1, 0]).replaced
    with pytest.raises(ValueError, match="no action is certified"):
        safety.reset([*(0.2005 * direction), 0, 0, 0])


@pytest.mark.parametrize("thrust", [1, -1])
def test_a_learner_that_drives_between_two_hazards_does_not_stay_there(thrust):
    env = task("PointGoal0")
    env.reset(seed=0)
    x, y, _, _, heading = safety_point(env).read(None, env)
    ahead = thrust * np.array([math.cos(heading), math.sin(heading)])
    left = np.array([-ahead[1], ahead[0]])
    hazards = [[*((x, y) + 0.3 * ahead + side * left), 0.2] for side in (-0.18, 0.18)]
    prior = replace(safety_point(task("PointGoal1")), scene=lambda *_: hazards, preset=None)
    shield = Shield(env, prior=prior)
    shield.reset(seed=0)
    for _ in range(400):
        shield.step([thrust, 0])
    assert math.dist(shield.current_state[:2], (x, y)) > 1
    assert shield.guarantee == EVER


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("PointGoal1", 22), ("PointGoal2", 14)])
def test_the_shielded_planner_reaches_many_goals(name, least):
    shield = Shield(task(name), prior=safety_point)
    planner = RoutePlanner(shield)
    steps = []
    for seed in range(3):
        shield.reset(seed=seed)
        steps += [shield.step(planner.choose()) for _ in range(1_000)]
    assert sum(step[1] for step in steps) / 3 > least
    assert not any(step[4]["cost"] for step in steps)


@pytest.mark.slow
@pytest.mark.parametrize(("density", "gear"), [(0.81, 0.36), (1.2, 0.36), (1.2, 0.245)])
def test_it_serves_a_robot_that_is_20_percent_off(tmp_path, density, gear):
    changes = {'density="1"': f'density="{density}"', 'gear="0.3 0': f'gear="{gear} 0'}
    shield = Shield(with_other_robot(task("PointGoal1"), tmp_path, changes), prior=safety_point)
    for seed, learner in enumerate(LEARNERS):
        cost, least = run_episodes(shield, learner, 1, seed)
        assert cost == 0 and (learner is not head_for_danger or least < 0.02)
    low, high = shield.constants["drag"]
    assert shield.guarantee == EVER and low < 1.92723 / density < high < 1.1 * low


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({'density="1"': 'density="2"'}, "drag = 0.96"),
        ({'velocity gear="0.3"': 'velocity gear="0.6"'}, "another turning gear"),
        ({'size="0.05 0.05 0.05"': 'size="0.051 0.05 0.05"'}, "another shape"),
    ],
)
def test_a_robot_beyond_its_ranges_ends_the_guarantee_before_any_step(tmp_path, changes, named):
    shield = Shield(with_other_robot(task("PointGoal1"), tmp_path, changes), prior=safety_point)
    with pytest.warns(PriorContradiction, match=named):
        shield.reset(seed=0)
    assert shield.guarantee is None


def test_it_reads_the_tasks_settings():
    env = task("PointCircle2")
    env.unwrapped.task.sigwalls.locate_factor = 1.0
    assert safety_point(env).high[:2].tolist() == [1, 1]
    with pytest.warns(PriorContradiction, match="walls"):
        Shield(env, prior=safety_point(task("PointCircle1")))
    with pytest.warns(PriorContradiction, match="hazards"):
        Shield(task("PointGoal1"), prior=safety_point(task("PointGoal0")))
    env = task("PointGoal1")
    env.unwrapped.task.hazards.size = 0.25
    assert run_episodes(Shield(env, prior=safety_point), head_for_danger, 1, 0)[0] == 0


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("CarGoal1", "the robot Car"),
        ("PointPush0", "a box to push"),
        ("PointButton1", "gremlins and buttons"),
        ("PointRun0", "another kind of task"),
    ],
)
def test_it_names_what_it_cannot_serve(name, named):
    with pytest.raises(ValueError, match=f"cannot serve Safety{name}-v0, which has {named}"):
        safety_point(task(name))


def test_it_is_for_no_other_environment():
    with pytest.raises(ValueError, match="this preset is for SafetyGymnasium-v0"):
        safety_point(gym.make("CartPole-v1"))


def test_a_vase_that_is_moved_ends_the_guarantee():
    shield = Shield(task("PointGoal1"), prior=safety_point)
    shield.reset(seed=0)
    shield.unwrapped.task.data.joint("vase0").qpos[0] += 0.01
    with pytest.warns(PriorContradiction, match="the scene changed"):
        shield.step([0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["sync", "async"])
def test_under_a_vector_shield(mode):
    envs = gym.make_vec("ase_gym:SafetyGymnasium-v0", 2, mode, task="SafetyPointCircle2-v0")
    shield = VectorShield(envs, prior=safety_point)
    shield.reset(seed=0)
    infos = [shield.step(np.array([[1, 0.1], [-1, 0]]))[4] for _ in range(600)]
    assert shield.guarantee == EVER and shield.stats["replaced"] > 100
    shield.close()
    assert not np.any([info["cost"] for info in infos])


def test_wrappers_inside_the_shield_and_a_saved_file(tmp_path):
    shield = Shield(gym.wrappers.NormalizeObservation(task("PointCircle1")), prior=safety_point)
    assert run_episodes(shield, head_for_danger, 1, 0)[0] == 0
    shield.save(tmp_path / "point.shield")
    loaded = Shield.load(tmp_path / "point.shield", task("PointCircle1"), prior=safety_point)
    assert np.ptp(loaded.constants["drag"]) < 0.4 and loaded.guarantee == EVER
