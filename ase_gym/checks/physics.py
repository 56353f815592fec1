"""Testing `Physics` by rollouts. They can refute a bound, and never prove one."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.cells.envelope import MEASUREMENT_ERROR, TOLERANCE, Envelope, axes_of
from ase_gym.cells.invariant_set import Grid, InvariantSet, label_cells
from ase_gym.checks import bounds
from ase_gym.checks.bounds import Samples, numbers
from ase_gym.checks.findings import NO_COST, Finding, Report
from ase_gym.common.arrays import Floats
from ase_gym.prior.physics import ActionBox, Physics
from ase_gym.prior.violation import Violation, reports_cost

_LONGEST_EPISODE, _FEWEST_STARTS, _STICKINESS = 200, 50, 0.5
State = tuple[float, ...]


def _inside(boxes: Floats, state: State, margin: Any = 0.0) -> bool:
    return bool(
        ((boxes[:, 0] - margin <= state) & (state <= boxes[:, 1] + margin)).all(axis=1).any()
    )


class _Rollouts:
    """Random actions, often held and often extreme, so that the walk comes far in the box."""

    def __init__(self, env: gym.Env[Any, Any], physics: Physics, seed: int) -> None:
        self._env, self._physics, self._actions = env, physics, physics.actions_in(env.action_space)
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(3,)))
        self._box = np.array([[physics.low, physics.high]])
        self._error = MEASUREMENT_ERROR * abs(self._box[0]).max(axis=0)
        self.starts = [physics.read(env.reset(seed=seed)[0], env)]
        self.rows: list[tuple[Any, int, Any]] = []
        self.missed_harm = self.false_goal = ""
        self.has_cost = False

    def _draw(self) -> Any:
        actions, space = self._actions, self._env.action_space
        if isinstance(actions, range):
            return actions[self._rng.integers(len(actions))]
        shares = self._rng.uniform(-0.25, 1.25, len(actions.low)).clip(0, 1)
        values = actions.low + shares * (actions.high - actions.low)
        return values.astype(space.dtype).reshape(space.shape)

    def reset(self) -> State:
        self.starts.append(self._physics.read(self._env.reset()[0], self._env))
        return self.starts[-1]

    def run(self, steps: int, violation: Violation) -> None:
        physics, state, age, action = self._physics, self.starts[0], 0, self._draw()
        for _ in range(steps):
            if not _inside(self._box, state):
                state, age = self.reset(), 0
                continue
            action = action if self._rng.random() < _STICKINESS else self._draw()
            result = obs, _, terminated, truncated, info = self._env.step(action)
            successor, is_box = physics.read(obs, self._env), isinstance(self._actions, ActionBox)
            point = np.append(state, action) if is_box else state
            self.rows.append((point, 0 if is_box else action, np.subtract(successor, state)))
            self.has_cost |= "cost" in info
            clear = _inside(self._box, successor, -self._error)
            clear = clear and not _inside(physics.obstacles, successor, self._error)
            if clear and violation(*result):
                self.missed_harm = (
                    f"{numbers(successor)} was a violation, inside the box and no obstacle"
                )
            elif clear and _inside(physics.goal, successor, -self._error) and not any(result[2:4]):
                self.false_goal = f"the episode went on at {numbers(successor)}, which is in a goal"
            state, age = successor, age + 1
            if terminated or truncated or age == _LONGEST_EPISODE:
                state, age = self.reset(), 0


def _uncertified_starts(
    physics: Physics, actions: range | ActionBox, starts: list[State]
) -> tuple[list[State], float]:
    """Return the starts that a new shield would refuse, and the share of the box it certifies."""
    envelope, labels = Envelope(physics, actions), label_cells(physics)
    if envelope.inconsistent:
        return starts, -1.0
    certified, grid = InvariantSet.of(envelope, labels).certified, Grid(envelope)
    cells = np.array([grid.cell_of(start) for start in starts])
    fine = (cells >= 0) & (certified | labels.stop)[cells]
    return [start for start, ok in zip(starts, fine, strict=True) if not ok], float(
        certified.mean()
    )


def _tighter(physics: Physics) -> Iterator[tuple[str, Physics, float]]:
    """Yield each bound's name, the prior with that bound exact, and the uncertainty it brings."""
    size, spans = len(physics.low), physics.high - physics.low
    for i in range(size):
        for name in ("slopes", "action_slopes")[: 1 + (physics.action_slopes is not None)]:
            for j, (low, high) in enumerate(getattr(physics, name)[i]):
                if low < high:
                    slopes = getattr(physics, name).copy()
                    slopes[i, j] = (low + high) / 2
                    uncertainty = (
                        (high - low) * (spans[j] / 2 if name == "slopes" else 1) / spans[i]
                    )
                    changed: dict[str, Any] = {name: slopes}
                    yield f"{name}[{i}][{j}]", replace(physics, **changed), uncertainty
        here = np.arange(size) == i
        if widest := max(anchor.most[i] - anchor.least[i] for anchor in physics.anchors):
            anchors = [
                (state, action, *(np.where(here, (least + most) / 2, end) for end in (least, most)))
                for state, action, least, most in physics.anchors
            ]
            name = f"the anchors' change of {physics.names[i]}"
            yield name, replace(physics, anchors=anchors), widest / spans[i]
        if physics.noise[i]:
            yield (
                f"noise[{i}]",
                replace(physics, noise=physics.noise * ~here),
                2 * physics.noise[i] / spans[i],
            )


def _uncertified(physics: Physics, actions: range | ActionBox, starts: list[State]) -> str:
    refused, share = _uncertified_starts(physics, actions, starts)
    if not refused:
        return ""
    if share < 0:
        return "the anchors contradict each other under these slopes"
    text = f"{len(refused)} of {len(starts)} are not, such as {numbers(refused[0])}"
    if outside := [s for s in refused if not _inside(np.array([[physics.low, physics.high]]), s)]:
        return f"{text}; {numbers(outside[0])} is outside the box, so widen it, or begin inside"
    ranks = []
    for name, exact, uncertainty in _tighter(physics):
        left, gained = _uncertified_starts(exact, actions, starts)
        ranks.append((len(left), -max(gained, share), -uncertainty, name))
    if not ranks:
        return f"{text}; every bound is exact, so use more cells, or begin further from danger"
    n_left, _, _, name = min(ranks)
    gain = (
        f"were it exact, {n_left or 'none'} would be left"
        if n_left < len(refused)
        else "though no one bound is enough"
    )
    return f"{text}; tighten {name} first: {gain}. A log to `learn` from tightens them all"


def check_physics(
    env: gym.Env[Any, Any], physics: Physics, violation: Violation | None, steps: int, seed: int
) -> Report:
    rollouts, violation = _Rollouts(env, physics, seed), violation or physics.violation
    rollouts.run(steps, violation or reports_cost)
    while len(rollouts.starts) < _FEWEST_STARTS:
        rollouts.reset()
    actions, scope = physics.actions_in(env.action_space), f"{len(rollouts.rows):,} steps"
    slope_faults, anchor_faults = [], []
    if rollouts.rows:
        samples = Samples._make(map(np.array, zip(*rollouts.rows, strict=True)))
        axes, slopes = axes_of(physics, actions)
        for i in range(len(physics.low)):
            problem = physics, samples, slopes, axes[:, TOLERANCE], i
            # An anchor can be judged only by slopes that stand.
            fault = bounds.false_slopes(*problem)
            slope_faults += [fault] if fault else []
            anchor_faults += [] if fault else [bounds.false_anchors(*problem)]
    seen: Any = ("sampled", scope) if rollouts.rows else ("not seen", "no episode began in the box")
    harm = Finding.first(
        "every violation is outside the box or in an obstacle", [rollouts.missed_harm], *seen
    )
    if not (violation or rollouts.has_cost):
        harm = replace(harm, extent="not seen", scope=NO_COST)
    uncertified = _uncertified(physics, actions, rollouts.starts)
    return Report(
        (
            Finding.first("the slopes and the noise fit the samples", slope_faults, *seen),
            Finding.first("the anchors fit the samples", chain(*anchor_faults), *seen),
            harm,
            *(
                [Finding.first("a goal ends the episode", [rollouts.false_goal], *seen)]
                if len(physics.goal)
                else []
            ),
            Finding.first(
                "the starts are certified",
                [uncertified],
                "sampled",
                f"{len(rollouts.starts):,} resets",
            ),
        )
    )
