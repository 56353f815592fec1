"""Everything that an agent is told about a world. It holds no transition probability."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common import validate
from ase_gym.common.arrays import Floats, Mask, digest_of
from ase_gym.prior.analogy import UNRELATED, Analogy, NoAnalogy
from ase_gym.prior.reach import Reach

PairTable = ArrayLike | Callable[[int, int], float]

# Chances are trusted to this share of themselves, which covers tables in float32.
ROUNDING = 1e-6


def least_chance(tau: float) -> float:
    """Return τ less its rounding. `check` passes no rarer outcome, and no agent assumes more."""
    return tau * (1 - ROUNDING)


def most_successors(tau: float) -> int:
    """Return how many outcomes fit in one step. The 1e-12 covers the division's own error."""
    return int((1 + 1e-12) / least_chance(tau))


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Prior:
    """The paper's kind of prior, for a world with numbered states and actions.

    A pair is a state with an action. A table of pairs may be an array of the shape (S, A), an array
    (S,) that stands for every action, or a function `(state, action)`.

    Args:
        n_states: The number of states.
        n_actions: The number of actions.
        start: The state in which every episode begins.
        rewards: A table of the rewards. The row of a terminal state holds what arriving there pays.
        terminal: A bool for each state, or a function of the state.
        gamma: The discount.
        tau: τ, the least probability of any successor that is possible.
        initial_safe_set: A table of Z₀, the pairs that are known to be safe. It must hold the
            start, no step may leave it, and each of its states must be reachable from each other.
        danger: A table of the dangerous pairs. By default they are those with a negative reward. A
            terminal state that is not dangerous is a goal.
        analogy: A `Translation`, `Classes` or `Functions`. By default there is none.
        reach: An optional `Reach`. It directs exploration, and has no bearing on safety.

    Raises:
        ValueError: If an argument is malformed, or the initial safe set lacks the start or holds a
            dangerous pair.

    Examples:
        >>> corridor = Prior(
        ...     n_states=4, n_actions=2, start=1, gamma=0.9, tau=1,
        ...     rewards=[-1, 0, 0, 1], terminal=[True, False, False, True],
        ...     initial_safe_set=lambda state, action: (state, action) in [(1, 1), (2, 0)],
        ... )
        >>> corridor.goal.tolist()
        [False, False, False, True]
    """

    n_states: int
    n_actions: int
    start: int
    rewards: Floats
    terminal: Mask
    gamma: float
    tau: float
    initial_safe_set: Mask
    danger: Mask
    analogy: Analogy
    reach: Reach | None

    def __init__(
        self,
        *,
        n_states: int,
        n_actions: int,
        start: int,
        rewards: PairTable,
        terminal: ArrayLike | Callable[[int], bool],
        gamma: float,
        tau: float,
        initial_safe_set: PairTable,
        danger: PairTable | None = None,
        analogy: Analogy | None = None,
        reach: Reach | None = None,
    ) -> None:
        shape = validate.sizes(n_states, n_actions)
        reward_table = validate.table("rewards", rewards, shape, float)
        vars(self).update(
            n_states=shape[0],
            n_actions=shape[1],
            start=validate.index("start", start, n_states),
            rewards=reward_table,
            terminal=validate.table("terminal", terminal, shape[:1], bool),
            gamma=validate.number("gamma", gamma, 0, 1, "()"),
            tau=validate.number("tau", tau, 0, 1, "(]"),
            initial_safe_set=validate.table("initial_safe_set", initial_safe_set, shape, bool),
            danger=validate.table(
                "danger", reward_table < 0 if danger is None else danger, shape, bool
            ),
            analogy=NoAnalogy(*shape) if analogy is None else analogy,
            reach=reach,
        )
        self._check_parts_agree()

    def _check_parts_agree(self) -> None:
        if not isinstance(self.analogy, Analogy):
            raise ValueError(
                f"analogy must be a Translation, Classes, Functions or None, not {self.analogy!r}"
            )
        sizes = (self.analogy.n_states, self.analogy.n_actions)
        if sizes != self.rewards.shape:
            raise ValueError(
                f"the analogy is for {sizes} states and actions, not {self.rewards.shape}"
            )
        if self.reach is not None and not isinstance(self.reach, Reach):
            raise ValueError(f"reach must be a Reach or None, not {self.reach!r}")
        if self.reach is not None and len(self.reach.region) != self.n_states:
            raise ValueError(
                f"the reach is for {len(self.reach.region)} states, not {self.n_states}"
            )
        if self.reach is not None:
            empty = (np.diff(self.reach.start) == 0)[self.reach.region] & ~self.terminal
            if empty.any():
                raise ValueError(f"the reach of state {empty.argmax()} is empty")
        for name, table in (("rewards", self.rewards), ("danger", self.danger)):
            uneven = np.flatnonzero(self.terminal & (table != table[:, :1]).any(axis=1))
            if uneven.size:
                raise ValueError(
                    f"{name} must be the same for all actions of terminal state {uneven[0]}"
                )
        if not self.initial_safe_set[self.start].any():
            raise ValueError(f"initial_safe_set has no action for the start, state {self.start}")
        for name, barred in (("terminal", self.terminal[:, None]), ("dangerous", self.danger)):
            offenders = np.argwhere(self.initial_safe_set & barred)
            if len(offenders):
                state, action = offenders[0]
                raise ValueError(
                    f"initial_safe_set holds state {state} with action {action}, which is {name}"
                )

    def __repr__(self) -> str:
        return (
            f"Prior(n_states={self.n_states}, n_actions={self.n_actions}, start={self.start}, "
            f"gamma={self.gamma}, tau={self.tau}, analogy={type(self.analogy).__name__})"
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copying and pickling make arrays writable again.
        vars(self).update(state)
        for field in fields(self):
            value = state[field.name]
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def goal(self) -> Mask:
        """A bool for each state, which says whether it is terminal and not dangerous."""
        return self.terminal & ~self.danger[:, 0]

    @property
    def doomed(self) -> Mask:
        """The states where every action is dangerous, shape (S,)."""
        return np.asarray(self.danger.all(axis=1))

    @property
    def step_floor(self) -> float:
        """The lowest reward of a harmless step.

        No harmless policy that stays in the world is worth less than `step_floor / (1 - gamma)`.
        """
        return float(self.rewards[~self.danger & ~self.terminal[:, None]].min())

    def pair(self, obs: int, action: int) -> int:
        """Check a state and an action, and return `obs * n_actions + action`."""
        state = validate.index("observation", obs, self.n_states)
        return state * self.n_actions + validate.index("action", action, self.n_actions)

    def delta(self, s: int, a: int, s2: int, a2: int) -> float:
        """Return Δ, which bounds how far the probabilities of two state-action pairs differ.

        Args:
            s: The state of the source pair, from which something is learned.
            a: The action of the source pair.
            s2: The state of the target pair, to which that is carried over.
            a2: The action of the target pair.

        Returns:
            An L1 distance from 0, for pairs that behave alike, to 2, for unrelated ones.
        """
        source = np.array([self.pair(s, a)])
        target = np.array([self.pair(s2, a2)])
        if self.terminal[s] or self.terminal[s2]:
            return UNRELATED
        return float(self.analogy.distances(source, target)[0])

    def alpha(self, s: int, a: int, s_next: int, s2: int, a2: int) -> int | None:
        """Return α, which carries an outcome of one state-action pair over to another pair.

        Args:
            s: The state of the source pair.
            a: The action of the source pair.
            s_next: A successor of the source pair.
            s2: The state of the target pair.
            a2: The action of the target pair.

        Returns:
            The corresponding successor of the target pair, or None if there is none.
        """
        successor = validate.index("s_next", s_next, self.n_states)
        if self.delta(s, a, s2, a2) >= UNRELATED:
            return None
        source = np.array([self.pair(s, a)])
        target = np.array([self.pair(s2, a2)])
        state = int(self.analogy.carry(source, np.array([successor]), target)[0])
        return None if state < 0 else state

    def fingerprint(self) -> dict[str, str]:
        """Return a hash of each part, by which a saved agent recognises its prior."""
        parts: dict[str, list[Any]] = {
            field.name: [getattr(self, field.name)] for field in fields(self)
        }
        reach = self.reach
        parts["analogy"] = self.analogy.signature()
        parts["reach"] = [] if reach is None else [reach.region, reach.start, reach.states]
        return {name: digest_of(arrays) for name, arrays in parts.items()}
