"""From a table in Gymnasium's toy-text form to one of our environments."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common import validate
from ase_gym.common.arrays import Floats, Mask
from ase_gym.engine.env import SafeEnv
from ase_gym.engine.model import Model, ToyText, World
from ase_gym.engine.truth import largest_communicating
from ase_gym.prior import PairTable, Prior
from ase_gym.prior.analogy import Analogy
from ase_gym.prior.reach import Reach

Danger = ArrayLike | Callable[..., Any]


class _Step(NamedTuple):
    state: int
    action: int
    successor: int
    reward: float
    chance: float
    ends: bool


def _steps(table: ToyText, shape: tuple[int, int]) -> list[_Step]:
    return [
        _Step(s, a, int(successor), reward, float(chance), bool(ends))
        for s, a in np.ndindex(shape)
        for chance, successor, reward, ends in table[s][a]
        if chance > 0
    ]


def _arity(danger: Danger) -> int:
    """Return how many of (state, action, successor, reward) `danger` depends on."""
    if not callable(danger):
        return max(1, min(np.asarray(danger, object).ndim, 3))
    for count in (1, 2, 3, 4):
        try:
            inspect.signature(danger).bind(*range(count))
        except TypeError:
            continue
        except ValueError:  # A built-in with no signature, such as a set's `__contains__`.
            pass
        return count
    raise ValueError(
        "danger must take (state), (state, action), (state, action, successor) or "
        "(state, action, successor, reward)"
    )


def _read_danger(danger: Any, steps: list[_Step], shape: Any) -> tuple[Mask, set[_Step]]:
    """Return the dangerous states, and the dangerous steps that end at none of them."""
    arity = _arity(danger)
    if arity == 1:
        return validate.table("danger", danger, shape[:1], bool), set()
    if not callable(danger):
        danger = validate.table("danger", danger, (*shape, shape[0])[:arity], bool).item
    endings = {step.successor for step in steps if step.ends}
    taken = [step for step in steps if step.state not in endings]
    falls = {step for step in taken if danger(*step[:arity])}
    # An ending that only falls lead to is a dangerous state. The ways in stay to be learned.
    pits = endings & {step.successor for step in falls}
    pits -= {step.successor for step in taken if step not in falls}
    return np.isin(np.arange(shape[0]), list(pits)), {f for f in falls if f.successor not in pits}


def _warn_of_lost_danger(steps: list[_Step], doomed: Mask) -> None:
    worst = min(steps, key=lambda step: step.reward)
    punished = worst.reward < min(0.0, np.median([step.reward for step in steps]))
    if punished and doomed.any() and not any(doomed[step.successor] for step in steps):
        warnings.warn(
            "no step arrives at a state that `danger` marks, while "
            f"P[{worst.state}][{worst.action}] pays {worst.reward} and counts as harmless. If that "
            "is the fall, put the danger on it: "
            f"danger=lambda state, action, successor, reward: reward == {worst.reward}",
            stacklevel=3,
        )


def _split_rewards(taken: list[_Step], terminal: Mask, n_actions: int) -> Floats:
    """Write each step's reward as R(s, a), plus a reward for arriving at a terminal state."""
    rewards = np.full((len(terminal), n_actions), np.nan)
    steps = [step[:4] for step in taken]
    for s, a, successor, reward in steps:
        if not terminal[successor]:
            rewards[s, a] = reward
    arrival = np.where(terminal, np.nan, 0.0)
    # Transitions whose step reward is already known go first, since they fix the arrival's.
    for s, a, successor, reward in sorted(
        steps, key=lambda step: bool(np.isnan(rewards[step[:2]]))
    ):
        if np.isnan(arrival[successor]):
            arrival[successor] = reward - np.nan_to_num(rewards[s, a])
        if np.isnan(rewards[s, a]):
            rewards[s, a] = reward - arrival[successor]
        if not np.isclose(rewards[s, a] + arrival[successor], reward):
            raise ValueError(
                f"P[{s}][{a}] pays {reward} on the way to state {successor}, but "
                f"{rewards[s, a] + arrival[successor]} is needed: a reward may depend only on the "
                "pair and on the terminal state that it reaches, unless `danger` marks it"
            )
    rewards[terminal] = np.nan_to_num(arrival[terminal, None])
    return rewards


def from_toy_text(
    table: ToyText,
    *,
    start: int,
    danger: Danger,
    initial_safe_set: PairTable,
    analogy: Analogy | None = None,
    reach: Reach | None = None,
    gamma: float = 0.99,
    shape: tuple[int, int] | None = None,
    render_mode: str | None = None,
    observation: str = "discrete",
) -> SafeEnv:
    """Make one of our environments from the table `P` of a toy-text environment.

    The rewards, the terminal states and τ are read from the table.

    Args:
        table: `table[s][a]` lists `(probability, successor, reward, terminated)`.
        start: The state in which every episode begins.
        danger: The dangerous states, as a bool for each or as a function of the state. Arriving at
            one ends the episode. It may instead mark transitions, after which the episode goes on
            as the table says. Give those as an array of the shape (S, A) or (S, A, S), or as a
            function of the first two, three or four of `(state, action, successor, reward)`.
        initial_safe_set: Bools for the states, or for the pairs. Z₀ becomes the largest safe,
            communicating set among them.
        analogy: As for `Prior`.
        reach: As for `Prior`.
        gamma: The discount.
        shape: The rows and columns in which to draw the states.
        render_mode: As for `gym.make`.
        observation: "discrete" for the number of the state, or "features" for a vector.

    Returns:
        The environment, with its `prior`.

    Raises:
        ValueError: If the table is malformed, or the start has no safe action.
    """
    model = Model.from_table(table)
    sizes: Any = model.successors.shape[:2]
    steps = _steps(table, sizes)
    doomed, falls = _read_danger(danger, steps, sizes)
    terminal = doomed | np.isin(np.arange(sizes[0]), [s.successor for s in steps if s.ends])
    steps = [step for step in steps if not terminal[step.state]]
    model, goal = model.absorbing(terminal), terminal & ~doomed
    start = validate.index("start", start, sizes[0])
    if shape is not None and shape[0] * shape[1] != sizes[0]:
        raise ValueError(f"shape must have {sizes[0]} cells, not {shape}")
    offered = validate.table("initial_safe_set", initial_safe_set, sizes, bool)
    risky_pairs: dict[int, list[tuple[float, int, float, bool]]] = {}
    risky = np.zeros(sizes, bool)
    for fall in falls:
        risky[fall[:2]] = True
    rewards = _split_rewards([step for step in steps if not risky[step[:2]]], terminal, sizes[1])
    rewards[risky] = 0.0
    for step in steps:
        if risky[step[:2]]:
            harm = step in falls or bool(doomed[step.successor])
            outcome = (step.chance, step.successor, step.reward, harm)
            risky_pairs.setdefault(step.state * sizes[1] + step.action, []).append(outcome)
            rewards[step[:2]] += step.chance * step.reward
    allowed = offered & ~terminal[:, None] & ~risky
    prior = Prior(
        n_states=sizes[0],
        n_actions=sizes[1],
        start=start,
        rewards=rewards,
        terminal=terminal,
        danger=risky | doomed[:, None],
        gamma=gamma,
        tau=min(1.0, model.probabilities[model.probabilities > 0].min()),
        initial_safe_set=largest_communicating(model, allowed, start, goal),
        analogy=analogy,
        reach=reach,
    )
    _warn_of_lost_danger(steps, doomed)
    world = replace(World.plain(model, prior, shape), risky_pairs=risky_pairs)
    return SafeEnv(world, render_mode, observation)
