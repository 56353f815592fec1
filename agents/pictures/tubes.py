"""A picture of a shield under `Equations`: the path, its tube, and the constants' ranges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from agents.certify.equations.certifier import EquationsCertifier
from agents.certify.equations.episode import EquationsEpisode
from agents.certify.equations.estimating import EstimatingEpisode
from agents.certify.protocol import OVER, Transition
from agents.pictures.figure import MARKS, NOW, PATH
from agents.pictures.regions import check_axes
from ase_gym.tubes.routes import extent
from ase_gym.tubes.scenes import is_same_scene

_TUBE, _CELLS, _ROWS = "#56b4e9", 200, 8
_ESTIMATE = "#e69f00"
_MOST_KEYS_IN_A_ROW = 5


def _regions(axes: Any, episode: EquationsEpisode, shown: list[int], box: Any) -> dict[str, str]:
    """Shade the margins and the goal in the slice through the present state."""
    model, grid = episode.search.model, np.meshgrid(*np.linspace(box[0], box[1], _CELLS).T)
    found = {}
    states = np.tile(episode.now.state, (_CELLS**2, 1))
    states[:, shown] = np.reshape(grid, (2, -1)).T
    for name, tape, sign in (
        ("obstacle", model.system.margins, -1),
        ("goal", model.system.goal, 1),
    ):
        depth = sign * model.values(tape, episode.verdicts.equilibrium.parameters, states).min(
            axis=1, initial=np.inf
        )
        if len(tape.outputs) and (depth > 0).any():
            axes.contourf(*grid, depth.reshape(_CELLS, -1), [0, np.inf], colors=[MARKS[name]])
            found[name] = MARKS[name]
    return found


def _corners(bounds: Any) -> list[Any]:
    """Return a rectangle for each pair of a low and a high corner."""
    return list(bounds[:, [[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]])


def _tube(axes: Any, episode: EquationsEpisode, shown: list[int]) -> dict[str, str]:
    if (
        episode.status is OVER
        or (plan := episode.verdicts.plan_after(action := episode.safest())) is None
    ):
        return {}
    found = episode.search.follow(episode.now, action, plan.equilibrium)
    bounds = found.bounds[: found.steps + 1, :, shown]
    axes.add_collection(
        PolyCollection(_corners(bounds), facecolors=_TUBE, edgecolors=_TUBE, alpha=0.35)
    )
    axes.plot(*bounds.mean(axis=1).T, color=_TUBE, linewidth=2)
    return {"tube of the backup": _TUBE}


def _ranges(figure: Any, certifier: EquationsCertifier) -> None:
    samples, boxes = zip(*certifier.history, strict=True)
    times, ends = np.append(samples, certifier.constants.samples) + 1, np.array([*boxes, boxes[-1]])
    count = certifier.model.n_constants
    panels = figure.subplots(min(count, _ROWS), -(-count // _ROWS), sharex=True, squeeze=False)
    for number, panel in enumerate(panels.T.flat):
        panel.set_visible(number < count)
        if number < count:
            low, high = ends[:, :, number].T
            panel.fill_between(times, low, high, step="post", color=_TUBE, linewidth=1.2)
            title = f"{certifier.model.names[number]}: {low[-1]:.6g} to {high[-1]:.6g}"
            panel.set_title(title, fontsize="small", loc="left", parse_math=False)
            panel.set_xscale("log")
            panel.tick_params(labelsize="small")
    panels[-1, 0].set_xlabel("samples + 1")


def _in_this_scene(steps: Sequence[Transition], episode: EquationsEpisode) -> list[Transition]:
    """If the scene moves, those are the steps that have led here with no reset between them."""
    if not episode.search.has_moving_scene:
        return [step for step in steps if is_same_scene(step[0], episode.state)]
    found: list[Transition] = []
    end = episode.state
    for step in reversed(steps):
        if step[2] != end:
            break
        found.append(step)
        end = step[0]
    return found


def _estimates(axes: Any, episode: EstimatingEpisode, shown: list[int], count: int) -> list[Any]:
    """Draw the latest estimates, the path through them, and what was read. Return their keys."""
    boxes, readings = zip(*list(episode.trail)[-max(count, 1) :], strict=True)
    bounds = np.array(boxes)[:, :, shown]
    axes.add_collection(
        PolyCollection(_corners(bounds), facecolors=_ESTIMATE, edgecolors=_ESTIMATE, alpha=0.3)
    )
    axes.plot(*bounds.mean(axis=1).T, color=PATH, linewidth=0.7, alpha=0.7)
    keys = [Patch(facecolor=_ESTIMATE, label="estimate")]
    equations = episode.search.model.plant.equations
    names = [equations.names[i] for i in shown]
    if any(name in equations.reading_names for name in names):
        # Along a hidden coordinate, a reading is drawn at the middle of its estimate.
        points = bounds.mean(axis=1)
        for axis, name in enumerate(names):
            if name in equations.reading_names:
                points[:, axis] = np.array(readings)[:, equations.reading_names.index(name)]
        keys += axes.plot(*points.T, ".", color="black", markersize=2, label="readings")
    return keys


def draw(
    certifier: EquationsCertifier,
    episode: EquationsEpisode | None,
    steps: Sequence[Transition],
    x: int,
    y: int,
) -> Figure | None:
    model, shown = certifier.model, [x, y]
    check_axes(x, y, model.plant.size)
    if episode is None:
        return None
    has_constants = model.n_constants > 0
    figure = Figure((6.0 + 3.2 * has_constants, 5.0), layout="constrained")
    left, *right = figure.subfigures(
        1, 1 + has_constants, False, width_ratios=(6, 3.2)[: 1 + has_constants]
    )[0]
    axes, box = left.add_subplot(), np.array(extent(model, episode.now.state))[:, shown]
    colours = _regions(axes, episode, shown, box) | _tube(axes, episode, shown)
    keys: list[Any] = [Patch(facecolor=colour, label=name) for name, colour in colours.items()]
    if isinstance(episode, EstimatingEpisode):
        keys += _estimates(axes, episode, shown, len(steps) + 1)
        axes.plot(*episode.now.state[shown], **NOW)
    else:
        # Steps from other scenes would seem to cross this one's obstacles.
        here = _in_this_scene(steps, episode)
        lines = [[(state[x], state[y]) for state in step[::2]] for step in here]
        axes.add_collection(LineCollection(lines, colors=PATH, linewidths=0.7, alpha=0.7))
        axes.plot(episode.state[x], episode.state[y], **NOW)
    axes.set(xlim=box[:, 0], ylim=box[:, 1])
    axes.set_xlabel(model.equations.names[x], parse_math=False)
    axes.set_ylabel(model.equations.names[y], parse_math=False)
    keys += [
        Line2D([], [], color=PATH, linewidth=1, label="path"),
        Line2D([], [], label="now", **NOW),
    ]
    left.legend(
        handles=keys,
        loc="outside lower center",
        ncols=min(len(keys), _MOST_KEYS_IN_A_ROW),
        frameon=False,
        columnspacing=1.2,
    )
    for part in right:
        _ranges(part, certifier)
    return figure
