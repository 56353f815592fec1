"""Testing `Equations` by rollouts. They can refute a model, and never prove one."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import optimize

from ase_gym.checks import equations_starts
from ase_gym.checks.coverage import Coverage
from ase_gym.checks.findings import NO_COST, Finding, Report
from ase_gym.checks.stepper import Stepper
from ase_gym.common.compiled import Floats
from ase_gym.common.wrapper_stack import time_limit
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import Equations, State
from ase_gym.prior.violation import Violation
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.contacts import may_touch
from ase_gym.tubes.families import for_steering
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.routes import Route, extent, tracking
from ase_gym.tubes.samples import Sample, SampleReader
from ase_gym.tubes.scenes import SceneTracker
from ase_gym.tubes.zonotopes import Zonotope

_LONGEST_EPISODE, _FEWEST_STARTS = 300, 20
# How often a random action is held, a steered step is random, and a random set point is drawn anew.
_STICKINESS, _RANDOM_SHARE, _NEW_SET_POINT = 0.5, 0.2, 0.02
_MOST_FITTED = 1_000
# The functions are traced again at this many starts.
_RETRACED_STARTS = 100


class _Walk:
    """Its episodes take turns: at random, steered all over the box, and steered to the goal."""

    def __init__(self, stepper: Stepper, model: Model, seed: int) -> None:
        self._stepper, self._model, self.constants = stepper, model, ConstantSet(model)
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        self.starts: list[State] = []
        self.samples: list[Sample] = []
        self.faults: dict[str, str] = {}
        self.is_refuted = self.met_goal = False
        self.longest_episode: list[Sample] = []
        self._within_episode = Model(model.equations, model.space, within_episode=True)
        self._latest_episode: list[Sample] = []
        self._backups: dict[bytes, Backup | None] = {}
        self.reset(seed)

    def reset(self, seed: int | None = None) -> State:
        self._stepper.reset(seed)
        start: State = self._stepper.state()
        self.starts.append(start)
        self._scenes = SceneTracker(self._model, start)
        self._end_episode()
        if len(self.starts) <= _RETRACED_STARTS:
            for _, message in self._model.changed_functions(start):
                self.faults.setdefault("functions", message)
        return start

    def _end_episode(self) -> None:
        """Test whether one value of each `per_episode` constant explains the latest episode."""
        samples = self._latest_episode
        self._latest_episode = []
        self.longest_episode = max(self.longest_episode, samples, key=len)
        is_worth_testing = len(samples) > 1 and len(self.starts) <= _RETRACED_STARTS
        if self._model.equations.per_episode and is_worth_testing and not self.is_refuted:
            self._within_episode.scene_of(self.starts[0])
            known = ConstantSet(self._within_episode)
            if not (all(map(known.add, samples)) and known.narrow()):
                self.faults["episode"] = (
                    f"no values explain all {len(samples)} steps from {point(samples[0].state)}; a "
                    "constant that changes in mid-episode belongs in `disturbances`"
                )

    def _at_random(self) -> Action:
        inputs = self._model.inputs
        if len(inputs.choices):
            return int(self._rng.integers(len(inputs.choices)))
        shares = self._rng.uniform(-0.25, 1.25, len(inputs.low))
        return self._model.action_for(inputs.low + shares * (inputs.high - inputs.low))

    def _step(self, state: State, action: Action) -> tuple[State, bool]:
        """Return the successor, and whether the episode is over."""
        model, constants = self._model, self.constants
        _, is_over, violated = self._stepper.step(model.for_world(action))
        successor = self._stepper.state()
        sample = constants.sample_of(state, action, successor)
        if sample and not may_touch(model, constants, sample, state):
            self.samples.append(sample)
            self._latest_episode.append(sample)
            if not self.is_refuted:
                self.is_refuted = not constants.add(sample) or (
                    constants.is_due and not constants.narrow()
                )
        margin, goal = model.least_margin_and_goal(successor)
        margin = min(margin, model.least_input_margin(state, model.input_of(action)))
        is_safe = model.is_inside(successor) and margin >= 0
        if is_safe and violated:
            self.faults["harm"] = (
                f"{point(successor)} was a violation, although it is inside the box and the margins"
            )
        elif is_safe and goal > 0 and not is_over:
            self.faults["goal"] = f"the episode went on at {point(successor)}, which is in a goal"
        change = "" if is_over else self._scenes.observe(successor)
        if change:
            self.faults["scene"] = f"on the way to {point(successor)}, {change}"
        self.met_goal |= goal >= 0
        return successor, is_over or not is_safe

    def _backup(self, scene: Floats) -> Backup | None:
        """Return a backup to steer by. It is designed again only if that could change it."""
        estimates = self.constants.whole.estimates()
        key = estimates.tobytes() + (
            scene.tobytes() if self._model.closed_loop_reads_scene else b""
        )
        if key not in self._backups:
            self._backups = {key: for_steering(self._model, estimates, scene)}
        return self._backups[key]

    def _episode(self, state: State, turn: int, most: int) -> int:
        model, rng, scene = self._model, self._rng, self._model.scene_of(state)
        backup, action = self._backup(scene) if turn else None, self._at_random()
        route = Route(model, backup, scene, np.array(state)) if backup and turn == 2 else None
        set_point, taken = None, 0
        while taken < most:
            at, taken = model.principal(state), taken + 1
            if backup is None or (route is None and rng.random() < _RANDOM_SHARE):
                action = action if rng.random() < _STICKINESS else self._at_random()
            elif route is None:
                if set_point is None or rng.random() < _NEW_SET_POINT:
                    set_point = self._random_set_point(backup, at)
                action = tracking(model, backup, scene, at, set_point)
            else:
                action = tracking(model, backup, scene, at, route.set_point(at))
            state, is_over = self._step(state, action)
            if is_over:
                break
        return taken

    def _random_set_point(self, backup: Backup, state: Floats) -> Floats:
        moved = backup.free if backup.free.any() else self._rng.random(len(state)) < 0.5
        return np.where(moved, self._rng.uniform(*extent(self._model, state)), backup.centre)

    def run(self, steps: int) -> None:
        taken, state = np.zeros(2 + bool(self._model.equations.goal), int), self.starts[0]
        while left := steps - taken.sum():
            turn = int(taken.argmin())
            taken[turn] += self._episode(state, turn, min(left, _LONGEST_EPISODE))
            state = self.reset()


def _best_fit(model: Model, samples: list[Sample]) -> Floats:
    """Return the constants in their ranges that come nearest to explaining the samples."""
    some = samples[:: 1 + len(samples) // _MOST_FITTED]
    found, units = model.constant_ranges.centre, model.scale
    scenes: dict[bytes, list[Sample]] = {}
    for sample in some:
        scenes.setdefault(sample.scene.tobytes(), []).append(sample)
    groups = [Sample._make(map(np.array, zip(*group, strict=True))) for group in scenes.values()]

    def misses(values: Floats) -> Floats:
        known = np.concatenate([np.zeros(model.size), values, model.disturbances.centre])
        rows = [
            model.values(model.step, np.append(known, g.scene[0]), *g[:2]) - g.successor
            for g in groups
        ]
        return np.nan_to_num(np.concatenate(rows) / units, nan=1e3, posinf=1e3, neginf=-1e3)

    # The second fit weighs each coordinate by how well the first explained it.
    for _ in range(2 if len(found) else 0):
        found = optimize.least_squares(
            lambda v: misses(v).ravel(), found, bounds=model.constant_ranges, x_scale="jac"
        ).x
        units = np.maximum(misses(found).std(axis=0) * units, 1e-6 * model.scale)
    return np.asarray(found)


def _misfit(model: Model, samples: list[Sample]) -> str:
    reader, exact = SampleReader(model), Zonotope.of_point(best := _best_fit(model, samples))
    texts, misses = zip(*(reader.misfit(sample, exact) for sample in samples), strict=True)
    worst, most = int((misses / model.scale).max(axis=1).argmax()), np.max(misses, axis=0)
    named = ", ".join(
        f"{name} = {value:.5g}" for name, value in zip(model.names, best, strict=False)
    )
    noise = ", ".join(
        f"{value:.3g}" for value in model.noise + most + 0.01 * (model.noise + most) * (most > 0)
    )
    at_best = named and f"at best, with {named}, "
    return f"{at_best}the step {texts[worst]}; noise=({noise}) would fit"


def check_equations(
    env: gym.Env[Any, Any], equations: Equations, violation: Violation | None, steps: int, seed: int
) -> Report:
    stepper, model = Stepper(env, equations, violation), Model(equations, env.action_space)
    walk = _Walk(stepper, model, seed)
    walk.run(steps)
    while len(walk.starts) < _FEWEST_STARTS:
        walk.reset()
    is_refuted = walk.is_refuted or not walk.constants.narrow()
    seen: Any = "not seen", "no step began and ended in the box"
    unreached: tuple[str, ...] = ()
    if walk.samples:
        states = np.array([sample.state for sample in walk.samples])
        box = np.array(extent(model, abs(states).max(axis=0)))
        lacks_goal = bool(equations.goal) > walk.met_goal
        scope, unreached = Coverage.of(states, box, equations.names, lacks_goal)
        seen = "sampled", scope

    def finding(name: str, fault: str) -> Finding:
        return Finding.first(name, [walk.faults.get(fault, "")], *seen)

    walk.faults["fit"] = _misfit(model, walk.samples) if is_refuted else ""
    harm = finding("every violation is outside the box or the margins", "harm")
    problem = equations, env.action_space, time_limit(env), walk.starts[:_FEWEST_STARTS]
    findings = [
        *stepper.preset_findings(),
        finding("the functions depend on their arguments alone", "functions"),
        finding("some constants explain every step", "fit"),
        harm if stepper.sees_harm else replace(harm, extent="not seen", scope=NO_COST),
    ]
    if equations.per_episode:
        findings.append(finding("`per_episode` constants stay fixed within an episode", "episode"))
    if equations.goal:
        findings.append(finding("a goal ends the episode", "goal"))
    if equations.scene_speed is not None:
        findings.append(finding("the scene moves no faster than `scene_speed`", "scene"))
    elif equations.scene:
        findings.append(finding("the scene is fixed for an episode", "scene"))
    samples = ([], []) if is_refuted else (walk.samples, walk.longest_episode)
    findings.append(equations_starts.finding(*problem, *samples))
    return Report(tuple(findings), unreached=unreached)
