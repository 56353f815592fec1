"""Testing `Physics` by rollouts. They can refute a bound, and never prove one."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.cells.axes import Axes, Grid
from ase_gym.cells.certified import CertifiedCells
from ase_gym.cells.envelope import Envelope
from ase_gym.checks import physics_bounds
from ase_gym.checks.findings import NO_COST, Finding, Report
from ase_gym.checks.physics_bounds import numbers
from ase_gym.checks.physics_walk import State, Walk, is_inside
from ase_gym.checks.stepper import Stepper
from ase_gym.prior.physics import ActionBox, Physics
from ase_gym.prior.violation import Violation

_FEWEST_STARTS = 50


def _uncertified_starts(
    physics: Physics, actions: range | ActionBox, starts: list[State]
) -> tuple[list[State], float]:
    """Return the starts that a new shield would refuse, and the share of the box it certifies."""
    envelope = Envelope(physics, actions)
    if envelope.inconsistent:
        return starts, -1.0
    cells = CertifiedCells(physics, envelope)
    grid = Grid(envelope.axes)
    refused = []
    for start in starts:
        cell = grid.cell_of(start)
        if not (cells.has_action(cell) or cells.is_stop(cell)):
            refused.append(start)
    return refused, float(cells.invariant.certified.mean())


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
    if outside := [s for s in refused if not is_inside(np.array([[physics.low, physics.high]]), s)]:
        return f"{text}; {numbers(outside[0])} is outside the box, so widen it, or begin inside"
    ranks = []
    for name, exact, uncertainty in _tighter(physics):
        left, gained = _uncertified_starts(exact, actions, starts)
        ranks.append((len(left), -max(gained, share), -uncertainty, name))
    if not ranks:
        return f"{text}; every bound is exact, so use more cells, or begin further from danger"
    n_left, _, _, name = min(ranks)
    gain = (
        f"if it were exact, {n_left or 'none'} would be left"
        if n_left < len(refused)
        else "though no one bound is enough"
    )
    return f"{text}; tighten {name} first: {gain}. A log to `learn` from tightens them all"


def check_physics(
    env: gym.Env[Any, Any], physics: Physics, violation: Violation | None, steps: int, seed: int
) -> Report:
    stepper = Stepper(env, physics, violation)
    walk = Walk(stepper, physics, env.action_space, seed)
    walk.run(steps)
    while len(walk.starts) < _FEWEST_STARTS:
        walk.reset()
    actions, slope_faults, anchor_faults = physics.actions_in(env.action_space), [], []
    unreached: tuple[str, ...] = ()
    seen: Any = "not seen", "no episode began in the box"
    if walk.rows:
        samples = walk.samples()
        scope, unreached = walk.coverage()
        seen = "sampled", scope
        axes = Axes(physics, actions)
        for i in range(len(physics.low)):
            problem = physics, samples, axes.slopes, axes.tolerances, i
            # An anchor can be judged only by slopes that stand.
            fault = physics_bounds.false_slopes(*problem)
            slope_faults += [fault] if fault else []
            anchor_faults += [] if fault else [physics_bounds.false_anchors(*problem)]
    harm = Finding.first(
        "every violation is outside the box or in an obstacle", [walk.missed_harm], *seen
    )
    if not stepper.sees_harm:
        harm = replace(harm, extent="not seen", scope=NO_COST)
    goals = [Finding.first("a goal ends the episode", [walk.false_goal], *seen)]
    uncertified, resets = _uncertified(physics, actions, walk.starts), len(walk.starts)
    findings = (
        *stepper.preset_findings(),
        Finding.first("the slopes and the noise fit the samples", slope_faults, *seen),
        Finding.first("the anchors fit the samples", chain(*anchor_faults), *seen),
        harm,
        *goals[: len(physics.goal)],
        Finding.first("the starts are certified", [uncertified], "sampled", f"{resets:,} resets"),
    )
    return Report(findings, unreached=unreached)
