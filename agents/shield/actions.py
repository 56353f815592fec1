"""Each form of action: what the learner asks for, and what reaches the world.

An action has two forms. Its *value* is what the environment takes. The certifier takes a `Discrete`
action as its number, counted from 0, and a `Box` action as a tuple of its parts.
"""

import math
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from agents.certify.protocol import ActionMask, Episode
from agents.shield.gate_states import LEARNER, PRACTICE, RESCUE, Control
from ase_gym.common import validate
from ase_gym.prior.physics import ActionBox

Parts = tuple[float, ...]
# This holds an action's value, its form for the certifier, and whether it replaces the proposal.
# It is a plain tuple, as every step makes one.
Admitted = tuple[Any, Any, bool]


class Randomness(Protocol):
    """The source of the draws that choose among replacements."""

    def random(self) -> float: ...


class Gate(Protocol):
    """The episode gate, as far as its actions need it."""

    control: Control
    advice: Any
    rng: Randomness

    @property
    def mask(self) -> ActionMask: ...


class Actions(Protocol):
    """The actions of one space, under one kind of prior."""

    @property
    def values(self) -> Any:
        """The value that each place in a mask stands for."""

    def read(self, action: Any) -> Any:
        """Check a value that was or might be taken, and return it as the certifier takes it."""

    def proposed(self, action: Any) -> Any:
        """Do the same for a proposal, which is clipped if it lies outside a `Box`."""

    def is_in_space(self, action: Any) -> bool:
        """Whether a proposal that has the right form needs no clipping."""

    def admit(self, gate: Gate, episode: Episode, action: Any) -> Admitted:
        """Return the proposed action if the gate allows it, and otherwise one that it does."""

    def value(self, action: Any) -> Any:
        """Return the value of a place in a mask, or of a planner's advice."""


@lru_cache(maxsize=1024)
def _allowed_by(mask: bytes) -> list[int]:
    return [number for number, allowed in enumerate(mask) if allowed]


class DiscreteActions:
    """`Discrete` actions. One that is refused is replaced by the advice, or else at random."""

    def __init__(self, values: range) -> None:
        self.values = values
        self._numbers = {value: value - values.start for value in values}

    def read(self, action: Any) -> int:
        values = self.values
        return validate.index("action", action, len(values), values.start) - values.start

    def proposed(self, action: Any) -> int:
        return self.read(action)

    def is_in_space(self, action: Any) -> bool:
        return True

    def admit(self, gate: Gate, episode: Episode, action: Any) -> Admitted:
        # A plain int is looked up, which is quicker than to check it.
        number = self._numbers.get(action) if type(action) is int else None
        if number is None:
            number = self.read(action)
        mask = gate.mask.tobytes()
        if mask[number]:
            return self.values[number], number, False
        replacement = gate.advice
        if replacement is None:
            allowed = _allowed_by(mask)
            replacement = allowed[int(gate.rng.random() * len(allowed))]
        return self.values[replacement], replacement, True

    def value(self, action: int) -> int:
        return self.values[action]


class JudgedDiscreteActions(DiscreteActions):
    """`Discrete` actions whose mask is costly. A proposal that is allowed does without it."""

    def admit(self, gate: Gate, episode: Episode, action: Any) -> Admitted:
        number = self._numbers.get(action) if type(action) is int else None
        if number is None:
            number = self.read(action)
        if gate.control is LEARNER:
            if episode.allows(number):
                return self.values[number], number, False
            evasion = episode.evasion(number)
            if evasion is not None:
                return self.values[evasion], evasion, True
        return super().admit(gate, episode, action)


class ListedActions:
    """`MultiDiscrete` or `MultiBinary` actions. Each is taken as its number in `values`."""

    def __init__(self, space: Any, values: Any) -> None:
        self._space = space
        self.values = values
        self.values.flags.writeable = False
        self._by_number = JudgedDiscreteActions(range(len(values)))
        rows = values.reshape(len(values), -1).tolist()
        self._numbers = {tuple(row): number for number, row in enumerate(rows)}

    def read(self, action: Any) -> int:
        try:
            return self._numbers[tuple(np.asarray(action, float).ravel().tolist())]
        except (KeyError, TypeError, ValueError):
            raise ValueError(
                f"action must be whole numbers that fit {self._space}, not {action!r}"
            ) from None

    def proposed(self, action: Any) -> int:
        return self.read(action)

    def is_in_space(self, action: Any) -> bool:
        return True

    def admit(self, gate: Gate, episode: Episode, action: Any) -> Admitted:
        _, number, replaced = self._by_number.admit(gate, episode, self.read(action))
        return self.value(number), number, replaced

    def value(self, action: int) -> Any:
        return self.values[action].copy()


class _BoxReader:
    """Reads the actions of a `Box` space."""

    def __init__(self, space: Any) -> None:
        self._space = space
        self._is_coarse = np.dtype(space.dtype).itemsize < 4
        self._ends = list(zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True))

    def _parts(self, action: Any) -> list[float]:
        try:
            parts: list[float] = np.asarray(action, float).ravel().tolist()
        except (TypeError, ValueError):
            parts = []
        if len(parts) != len(self._ends) or any(map(math.isnan, parts)):
            raise ValueError(f"action must be numbers that fit {self._space}, not {action!r}")
        return parts

    def _clipped(self, parts: list[float]) -> list[float]:
        pairs = zip(parts, self._ends, strict=True)
        return [min(max(part, low), high) for part, (low, high) in pairs]

    def read(self, action: Any) -> Parts:
        parts = self._parts(action)
        clipped = self._clipped(parts)
        # A float32 space with a bound of 0.7 ends just below 0.7, and still takes that action.
        if clipped != parts and not self._is_same_in_space(parts, clipped):
            raise ValueError(
                f"action {action!r} is outside {self._space}; give the one that was taken"
            )
        return tuple(clipped)

    def proposed(self, action: Any) -> Parts:
        _, parts, _ = self._proposal(action)
        return parts

    def is_in_space(self, action: Any) -> bool:
        parts = self._parts(action)
        return self._is_same_in_space(parts, self._clipped(parts))

    def _is_same_in_space(self, one: list[float], other: list[float]) -> bool:
        with np.errstate(over="ignore"):
            as_stored = np.array([one, other], self._space.dtype)
        return bool((as_stored[0] == as_stored[1]).all())

    def _proposal(self, action: Any) -> tuple[Any, Parts, bool]:
        """Clip a proposal to the space. Return its value, its parts, and whether it was clipped."""
        parts = self._parts(action)
        clipped = self._clipped(parts)
        # The bounds allow for a world that rounds a float64 to a float32, but to nothing coarser.
        is_double = getattr(action, "dtype", None) == np.float64 and not self._is_coarse
        value = np.array(clipped, np.float64 if is_double else self._space.dtype)
        return value.reshape(self._space.shape), tuple(value.tolist()), clipped != parts


class BoxActions(_BoxReader):
    """`Box` actions whose masks and advice are over a grid of `values`.

    A proposal need not be on the grid. If it is refused, the nearest allowed value replaces it.
    """

    def __init__(self, space: Any, box: ActionBox) -> None:
        super().__init__(space)
        self.values = box.grid().astype(space.dtype).reshape(-1, *space.shape)
        self.values.flags.writeable = False
        rows = self.values.reshape(len(self.values), -1).astype(float)
        self._parts_of_values = [tuple(row) for row in rows.tolist()]
        self._scaled_values = (rows / (box.high - box.low)).tolist()

    def admit(self, gate: Gate, episode: Episode, action: Any) -> Admitted:
        value, proposed, was_clipped = self._proposal(action)
        if gate.control in (LEARNER, RESCUE) and episode.allows(proposed):
            return value, proposed, was_clipped
        number = self._nearest_in_mask(proposed, gate.mask)
        taken = self._parts_of_values[number]
        return self.value(number), taken, taken != proposed or was_clipped

    def _nearest_in_mask(self, proposed: Parts, mask: ActionMask) -> int:
        """For so few actions, NumPy's calls would cost more than the work, so this uses none."""
        pairs = zip(proposed, self._ends, strict=True)
        scaled = [part / (high - low) for part, (low, high) in pairs]
        nearest = 0
        least_distance = math.inf
        for number, is_allowed in enumerate(mask.tolist()):
            if is_allowed:
                distance = math.dist(self._scaled_values[number], scaled)
                if distance < least_distance:
                    nearest = number
                    least_distance = distance
        return nearest

    def value(self, action: int) -> Any:
        return self.values[action].copy()


class GridlessBoxActions(_BoxReader):
    """`Box` actions that are each judged when they are asked for, so that masks are empty."""

    def __init__(self, space: Any) -> None:
        super().__init__(space)
        self.values = np.zeros((0, *space.shape), space.dtype)

    def admit(self, gate: Gate, episode: Episode, action: Any) -> Admitted:
        value, proposed, was_clipped = self._proposal(action)
        taken = gate.advice if gate.control is PRACTICE else proposed
        # Under any other control the episode is stopped or over, and the action reaches no world.
        if gate.control in (LEARNER, PRACTICE, RESCUE) and not episode.allows(taken):
            taken = episode.nearest_allowed(taken)
        if taken == proposed:
            return value, proposed, was_clipped
        return self.value(taken), taken, True

    def value(self, action: Any) -> Any:
        """A number in place of a tuple stands for any action, and gives the middle of the space."""
        parts = action if isinstance(action, tuple) else np.mean(self._ends, axis=1)
        return np.array(parts, self._space.dtype).reshape(self._space.shape)
