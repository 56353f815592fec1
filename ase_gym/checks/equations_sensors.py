"""Testing `Equations` that have sensors or a delay by rollouts, in which the state is estimated."""

from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.checks import equations_starts
from ase_gym.checks.findings import NO_COST, Finding, Report
from ase_gym.checks.stepper import Stepper
from ase_gym.common.compiled import Floats
from ase_gym.common.wrapper_stack import time_limit
from ase_gym.logs.rounding import Transition
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import Equations, State
from ase_gym.prior.violation import Violation
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.contacts import is_clear
from ase_gym.tubes.families import for_steering
from ase_gym.tubes.log_advice import LogFit
from ase_gym.tubes.logged import series_of
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.routes import extent, tracking
from ase_gym.tubes.scenes import SceneTracker
from ase_gym.tubes.sensing import model_for
from ase_gym.tubes.series_constants import SeriesConstants
from ase_gym.tubes.tracking import Tracker

_LONGEST_EPISODE = 300
_FEWEST_STARTS = 20
_RETRACED_STARTS = 100
# How often a random action is held, a steered step is random, and a set point is drawn anew.
_STICKINESS = 0.5
_RANDOM_SHARE = 0.2
_NEW_SET_POINT = 0.02


class _Walk:
    """Its episodes take turns: at random, and steered all over the box by the estimate."""

    def __init__(self, stepper: Stepper, model: Model, seed: int) -> None:
        self._stepper = stepper
        self._model = model
        self._constants = SeriesConstants(model)
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        self._backups: dict[bytes, Backup | None] = {}
        self.starts: list[State] = []
        self.rows: list[Transition] = []
        self.faults: dict[str, str] = {}
        self.reset(seed)

    def reset(self, seed: int | None = None) -> None:
        model = self._model
        self._stepper.reset(seed)
        self._state: State = self._stepper.state()
        self.starts.append(self._state)
        self._scenes = SceneTracker(model, self._state)
        constants = self._constants
        self._tracker = Tracker(model, constants.estimator, np.array(self._state), constants.whole)
        if not self._tracker.latest.fits:
            self.faults["start"] = f"a first reading {self._tracker.misfit(self._tracker.latest)}"
        if len(self.starts) <= _RETRACED_STARTS:
            for _, message in model.plant.changed_functions(self._state):
                self.faults.setdefault("functions", message)

    def _step(self, action: Action) -> bool:
        """Return whether the episode is over, or may have become unsafe."""
        model = self._model
        plant = model.plant
        _, is_over, violated = self._stepper.step(model.for_world(action))
        successor = self._stepper.state()
        self.rows.append((self._state, action, successor))
        self._state = successor
        command = model.input_of(action)
        known = self._constants.whole
        found = self._tracker.advance(
            command, np.array(successor), self._scenes.scene, known, False
        )
        change = "" if is_over else self._scenes.observe(successor)
        if change:
            self.faults["scene"] = f"on the way to the reading {point(successor)}, {change}"

        bounds = found.estimate.box
        scene = self._scenes.scene
        is_inside = plant.box.holds(bounds.low) and plant.box.holds(bounds.high)
        is_safe = is_inside and is_clear(plant, bounds, scene)
        if found.fits and is_safe and violated and not plant.functions.takes_input("margins"):
            self.faults["harm"] = (
                f"{point(bounds.centre)} was a violation, although it is inside the box and the "
                "margins"
            )
        has_goal = plant.equations.goal is not None
        is_in_goal = has_goal and is_safe and is_clear(plant, bounds, scene, plant.goal)
        if found.fits and is_in_goal and not is_over:
            self.faults["goal"] = (
                f"the episode went on at {point(bounds.centre)}, which is in a goal"
            )
        return is_over or violated or not is_safe

    def _at_random(self) -> Action:
        inputs = self._model.inputs
        shares = self._rng.uniform(-0.25, 1.25, len(inputs.low))
        return self._model.action_for(inputs.low + shares * (inputs.high - inputs.low))

    def _backup(self, scene: Floats) -> Backup | None:
        key = scene.tobytes() if self._model.closed_loop_reads_scene else b""
        if key not in self._backups:
            estimates = self._constants.whole.estimates()
            self._backups = {key: for_steering(self._model, estimates, scene)}
        return self._backups[key]

    def _episode(self, is_steered: bool, most: int) -> int:
        model = self._model
        rng = self._rng
        scene = self._scenes.scene
        backup = self._backup(scene) if is_steered else None
        action = self._at_random()
        set_point = None
        for taken in range(1, most + 1):
            if backup is None or rng.random() < _RANDOM_SHARE:
                action = action if rng.random() < _STICKINESS else self._at_random()
            else:
                at, _ = self._tracker.start_of_tubes(self._constants.whole.estimates())
                if set_point is None or rng.random() < _NEW_SET_POINT:
                    moved = backup.free if backup.free.any() else rng.random(len(at)) < 0.5
                    moved = moved & (np.arange(len(at)) < model.plant.size)
                    set_point = np.where(moved, rng.uniform(*extent(model, at)), backup.centre)
                action = tracking(model, backup, scene, at, set_point)
            if self._step(action):
                return taken
        return most

    def run(self, steps: int) -> None:
        taken = [0, 0]
        while left := steps - sum(taken):
            turn = int(taken[1] < taken[0])
            taken[turn] += self._episode(bool(turn), min(left, _LONGEST_EPISODE))
            self.reset()
        while len(self.starts) < _FEWEST_STARTS:
            self.reset()


def check_with_sensors(
    env: gym.Env[Any, Any], equations: Equations, violation: Violation | None, steps: int, seed: int
) -> Report:
    stepper = Stepper(env, equations, violation)
    model = model_for(equations, env.action_space)
    walk = _Walk(stepper, model, seed)
    walk.run(steps)
    commands = series_of(model.plant, walk.rows, range(len(walk.rows)), exact=True)
    constants = SeriesConstants(model)
    series = commands.delayed(equations.delay)
    is_explained = not series.steps or constants.learn(series)
    if not is_explained:
        walk.faults["fit"] = f"none do. {LogFit(model.plant, commands).advice()}"

    def finding(name: str, fault: str) -> Finding:
        return Finding.first(name, [walk.faults.get(fault, "")], "sampled", f"{steps:,} steps")

    harm = finding("every violation may be outside the box or the margins", "harm")
    findings = [
        *stepper.preset_findings(),
        finding("the functions depend on their arguments alone", "functions"),
        finding("each first reading is that of a start", "start"),
        finding("some constants explain every reading", "fit"),
        harm if stepper.sees_harm else replace(harm, extent="not seen", scope=NO_COST),
    ]
    if equations.goal:
        findings.append(finding("a goal ends the episode", "goal"))
    if equations.scene:
        findings.append(finding("the scene moves no faster than it may", "scene"))
    problem = equations, env.action_space, time_limit(env), walk.starts[:_FEWEST_STARTS]
    findings.append(
        equations_starts.with_sensors(*problem, constants.whole if is_explained else None)
    )
    return Report(tuple(findings))
