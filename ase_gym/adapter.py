"""From a table in Gymnasium's toy-text form to one of our environments."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ase_gym import _validate
from ase_gym._arrays import Floats, Mask
from ase_gym.analogy import Analogy
from ase_gym.env import SafeEnv
from ase_gym.model import Model, ToyText, World
from ase_gym.prior import PairTable, Prior
from ase_gym.reach import Reach
from ase_gym.truth import largest_communicating

StateTable = ArrayLike | Callable[[int], bool]


def _terminal_states(table: ToyText, danger: Mask) -> Mask:
    terminal = danger.copy()
    for row in table.values():
        for outcomes in row.values():
            for chance, successor, _, ends in outcomes:
                terminal[successor] |= bool(ends and chance > 0)
    return terminal


def _split_rewards(table: ToyText, terminal: Mask) -> Floats:
    """Write each transition's reward as R(s, a), plus a reward for arriving at a terminal state."""
    rewards = np.full((len(table), len(table[0])), np.nan)
    steps = [
        (s, a, successor, reward)
        for s, a in np.ndindex(rewards.shape)
        if not terminal[s]
        for chance, successor, reward, _ in table[s][a]
        if chance > 0
    ]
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
                "pair and on the terminal state that it reaches"
            )
    rewards[terminal] = np.nan_to_num(arrival[terminal, None])
    return rewards


def from_toy_text(
    table: ToyText,
    *,
    start: int,
    danger: StateTable,
    initial_safe_set: PairTable,
    analogy: Analogy | None = None,
    reach: Reach | None = None,
    gamma: float = 0.99,
    shape: tuple[int, int] | None = None,
    render_mode: str | None = None,
    observation: str = "discrete",
) -> SafeEnv:
    """Make an environment from a toy-text `P`. Rewards, terminal states and τ come from it.

    Args:
        table: `table[s][a]` lists (probability, successor, reward, terminated).
        start: Where every episode begins.
        danger: A bool for each state, or a function of it. Arriving there ends the episode.
        initial_safe_set: States (S,) or pairs (S, A). Z₀ is the largest safe, communicating set
            among them.
        analogy: As for `Prior`.
        reach: As for `Prior`.
        gamma: The discount.
        shape: Rows and columns in which to draw the states.
        render_mode: As for `gym.make`.
        observation: "discrete" or "features".
    """
    model = Model.from_table(table)
    sizes: Any = model.successors.shape[:2]
    doomed = _validate.table("danger", danger, sizes[:1], bool)
    terminal = _terminal_states(table, doomed)
    model, goal = model.absorbing(terminal), terminal & ~doomed
    start = _validate.index("start", start, sizes[0])
    if shape is not None and shape[0] * shape[1] != sizes[0]:
        raise ValueError(f"shape must have {sizes[0]} cells, not {shape}")
    offered = _validate.table("initial_safe_set", initial_safe_set, sizes, bool)
    prior = Prior(
        n_states=sizes[0],
        n_actions=sizes[1],
        start=start,
        rewards=_split_rewards(table, terminal),
        terminal=terminal,
        danger=doomed,
        gamma=gamma,
        tau=min(1.0, model.probabilities[model.probabilities > 0].min()),
        initial_safe_set=largest_communicating(model, offered & ~terminal[:, None], start, goal),
        analogy=analogy,
        reach=reach,
    )
    return SafeEnv(World.plain(model, prior, shape), render_mode, observation)
