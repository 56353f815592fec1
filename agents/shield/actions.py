"""Each form of action: what the learner asks for, and what reaches the world."""

import math
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from agents.certify.protocol import ActionMask
from ase_gym.common import validate
from ase_gym.prior.physics import ActionBox


class Gate(Protocol):
    """The episode gate, as far as its actions need it."""

    episode: Any
    mask: ActionMask
    advice: Any
    rng: np.random.Generator
    is_free: bool
    practising: bool


@lru_cache(maxsize=1024)
def _allowed_by(mask: bytes) -> list[int]:
    return [number for number, allowed in enumerate(mask) if allowed]


class DiscreteActions:
    """A `Discrete` action, which certifiers number from 0."""

    def __init__(self, values: range) -> None:
        self.values, self._numbers = values, {value: value - values.start for value in values}

    def read(self, action: Any) -> int:
        values = self.values
        return validate.index("action", action, len(values), values.start) - values.start

    def admit(self, gate: Gate, action: Any) -> tuple[Any, Any, bool]:
        """Return the action for the world, the same for the certifier, and if it was replaced."""
        values, mask = self.values, gate.mask.tobytes()
        if type(action) is not int or (number := self._numbers.get(action)) is None:
            number = self.read(action)
        if mask[number]:
            return values[number], number, False
        if (other := gate.advice) is None:
            allowed = _allowed_by(mask)
            other = allowed[int(gate.rng.random() * len(allowed))]
        return values[other], other, True

    def value(self, number: int) -> int:
        return self.values[number]


class _Box:
    """A `Box` action, which certifiers take as a tuple."""

    def __init__(self, space: Any) -> None:
        self._space, self._is_coarse = space, np.dtype(space.dtype).itemsize < 4
        self._ends = list(zip(space.low.ravel().tolist(), space.high.ravel().tolist(), strict=True))

    def _parts(self, action: Any) -> list[float]:
        try:
            parts: list[float] = np.asarray(action, float).ravel().tolist()
        except (TypeError, ValueError):
            parts = []
        if len(parts) != len(self._ends) or any(map(math.isnan, parts)):
            raise ValueError(f"action must be numbers that fit {self._space}, not {action!r}")
        return parts

    def read(self, action: Any) -> tuple[float, ...]:
        parts = self._parts(action)
        clipped = [
            min(max(part, low), high) for part, (low, high) in zip(parts, self._ends, strict=True)
        ]
        # A float32 space with a bound of 0.7 ends just below 0.7, and still takes that action.
        if clipped != parts and not self._is_same_in_space(parts, clipped):
            raise ValueError(
                f"action {action!r} is outside {self._space}; give the one that was taken"
            )
        return tuple(clipped)

    def _is_same_in_space(self, one: list[float], other: list[float]) -> bool:
        with np.errstate(over="ignore"):
            as_stored = np.array([one, other], self._space.dtype)
        return bool((as_stored[0] == as_stored[1]).all())

    def _as_taken(self, action: Any) -> tuple[Any, tuple[float, ...], bool]:
        """Return it for the world, the same for the certifier, and whether it was clipped."""
        parts = self._parts(action)
        clipped = [
            min(max(part, low), high) for part, (low, high) in zip(parts, self._ends, strict=True)
        ]
        # The bounds allow for a world that rounds a float64 to a float32, but to nothing coarser.
        is_double = getattr(action, "dtype", None) == np.float64 and not self._is_coarse
        value = np.array(clipped, np.float64 if is_double else self._space.dtype)
        return value.reshape(self._space.shape), tuple(value.tolist()), clipped != parts


class BoxActions(_Box):
    """Masks and advice are over a grid of `values`."""

    def __init__(self, space: Any, box: ActionBox) -> None:
        super().__init__(space)
        self.values = box.grid().astype(space.dtype).reshape(-1, *space.shape)
        self.values.flags.writeable = False
        flat = self.values.reshape(len(self.values), -1).astype(float)
        self._flat = list(map(tuple, flat.tolist()))
        self._scaled = (flat / (box.high - box.low)).tolist()

    def admit(self, gate: Gate, action: Any) -> tuple[Any, Any, bool]:
        """The learner's own passes if it is safe; otherwise the nearest certified one does."""
        value, own, was_clipped = self._as_taken(action)
        if gate.is_free and gate.episode.allows(own):
            return value, own, was_clipped
        scaled = [part / (high - low) for part, (low, high) in zip(own, self._ends, strict=True)]
        # Plain Python: for so few actions, NumPy's calls would cost more than the work.
        number, least = 0, math.inf
        for place_in_mask, allowed in enumerate(gate.mask.tolist()):
            if allowed and (distance := math.dist(self._scaled[place_in_mask], scaled)) < least:
                number, least = place_in_mask, distance
        taken = self._flat[number]
        return self.value(number), taken, taken != own or was_clipped

    def value(self, number: int) -> Any:
        return self.values[number].copy()


class GridlessBoxActions(_Box):
    """Each is judged when it is asked for, so masks are empty. Advice is a tuple."""

    def __init__(self, space: Any) -> None:
        super().__init__(space)
        self.values = np.zeros((0, *space.shape), space.dtype)

    def admit(self, gate: Gate, action: Any) -> tuple[Any, Any, bool]:
        value, own, was_clipped = self._as_taken(action)
        wanted, episode = gate.advice if gate.practising else own, gate.episode
        # With neither, the episode is stopped or over, and the action reaches no world.
        needs_one = gate.is_free or gate.practising
        taken = (
            episode.nearest_allowed(wanted) if needs_one and not episode.allows(wanted) else wanted
        )
        return (value, own, was_clipped) if taken == own else (self.value(taken), taken, True)

    def value(self, action: Any) -> Any:
        """A number stands for any action."""
        parts = action if isinstance(action, tuple) else np.mean(self._ends, axis=1)
        return np.array(parts, self._space.dtype).reshape(self._space.shape)
