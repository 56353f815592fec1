"""The true dynamics, and a whole world: those, the prior, and how to name and draw it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common import validate
from ase_gym.common.arrays import Floats, Ints, frozen
from ase_gym.common.lattice import Lattice
from ase_gym.drawing.scene import Scene, plain_scene
from ase_gym.engine.observation import Features
from ase_gym.prior import ROUNDING, Prior, least_chance

ToyText = Mapping[int, Mapping[int, Sequence[tuple[float, int, float, bool]]]]


class Model(NamedTuple):
    """Successors and their probabilities, both (S, A, K).

    A successor has a positive probability in one column only. Unused columns repeat a real
    successor with probability 0, so that tests on the support need no mask.
    """

    successors: Ints
    probabilities: Floats

    @classmethod
    def merged(cls, successors: Ints, probabilities: Floats) -> "Model":
        """Build a model from outcomes that may coincide or have no chance."""
        states = np.array(successors, dtype=np.int32)
        chances = np.array(np.broadcast_to(probabilities, states.shape), dtype=float)
        for column in range(states.shape[2]):
            for earlier in range(column):
                same = states[..., column] == states[..., earlier]
                chances[same, earlier] += chances[same, column]
                chances[same, column] = 0.0
        likeliest = np.take_along_axis(states, chances.argmax(axis=2)[..., None], axis=2)
        return cls(np.where(chances > 0, states, likeliest), chances)

    @classmethod
    def from_table(cls, table: ToyText) -> "Model":
        """Read Gymnasium's toy-text `P`."""
        n_states, n_actions = len(table), len(table[0])
        width = max(len(table[s][a]) for s, a in np.ndindex(n_states, n_actions))
        states = np.zeros((n_states, n_actions, width), np.int32)
        chances = np.zeros(states.shape)
        for s, a in np.ndindex(n_states, n_actions):
            for column, (chance, successor, *_) in enumerate(table[s][a]):
                place = f"in P[{s}][{a}]"
                states[s, a, column] = validate.index(f"a successor {place}", successor, n_states)
                chances[s, a, column] = validate.number(f"a probability {place}", chance, 0, 1)
            if abs(chances[s, a].sum() - 1) > ROUNDING:
                raise ValueError(
                    f"the probabilities in P[{s}][{a}] sum to {chances[s, a].sum()}, not 1"
                )
        return cls.merged(states, chances)

    def absorbing(self, states: Any) -> "Model":
        """Return a copy in which the masked states lead only to themselves."""
        successors, probabilities = self.successors.copy(), self.probabilities.copy()
        successors[states] = np.flatnonzero(states)[:, None, None]
        probabilities[states] = np.arange(successors.shape[2]) == 0
        return Model(frozen(successors, np.int32), frozen(probabilities, float))

    def normalised(self) -> "Model":
        """Spread a rounded table's error over its outcomes, so that a rare one keeps its share."""
        chances = self.probabilities
        return Model(self.successors, chances / chances.sum(axis=2, keepdims=True))

    def thresholds(self) -> Floats:
        """A uniform draw picks the first column whose threshold is above it."""
        total = self.normalised().probabilities.cumsum(axis=2)
        return np.where(total >= total[..., -1:], np.inf, total)


class State(NamedTuple):
    """The state of a world that has no coordinates of its own."""

    number: int


@dataclass(frozen=True, eq=False)
class World:
    """What a world builder returns, and `SafeEnv` steps.

    Attributes:
        coordinates: The fields of `state_type` for each state, shape (S, D).
        keys: For `ase-bench play`, the action of each combination of key names.
        risky_pairs: For each pair whose danger lies on a transition, its outcomes as (probability,
            successor, reward, dangerous). The prior calls such a pair dangerous as a whole.
    """

    model: Model
    prior: Prior
    coordinates: Ints
    state_type: Callable[..., tuple[int, ...]]
    action_names: Sequence[str]
    scene: Scene
    keys: Mapping[tuple[str, ...], int] = field(default_factory=dict)
    risky_pairs: Mapping[int, Sequence[tuple[float, int, float, bool]]] = field(
        default_factory=dict
    )

    @classmethod
    def plain(cls, model: Model, prior: Prior, shape: tuple[int, int] | None = None) -> "World":
        """Number the states and actions of a world that has no names or picture of its own."""
        actions = range(prior.n_actions)
        names = [f"action {action}" for action in actions]
        keys: dict[tuple[str, ...], int] = {(str(action),): action for action in actions[:10]}
        numbers = np.arange(prior.n_states)[:, None]
        return cls(model, prior, numbers, State, names, plain_scene(prior, shape), keys)

    @cached_property
    def _lattice(self) -> Lattice:
        return Lattice(self.coordinates)

    def encode(self, state: Sequence[int]) -> int:
        lattice = self._lattice
        point = np.asarray(state)
        fits = point.shape == lattice.low.shape and point.dtype.kind in "iu"
        if not fits or (obs := int(lattice.find(point[None])[0])) < 0:
            low, high = (self.state_type(*end.tolist()) for end in (lattice.low, lattice.high))
            raise ValueError(
                f"{state!r} is not a state of this world; states run from {low} to {high}"
            )
        return obs

    @cached_property
    def features(self) -> Features:
        return Features(self.coordinates)

    def decode(self, obs: int) -> Any:
        state = validate.index("observation", obs, self.prior.n_states)
        return self.state_type(*self.coordinates[state].tolist())

    def name(self, pair: int | np.integer[Any]) -> str:
        """Return a pair in words, for messages."""
        state, action = divmod(int(pair), self.prior.n_actions)
        return f"'{self.action_names[action]}' at {self.decode(state)}"

    def pay(self) -> tuple[Floats, Floats]:
        """Return the reward and the cost of arriving at each state; 0 unless it is terminal."""
        prior = self.prior
        return prior.rewards[:, 0] * prior.terminal, 1.0 * (prior.terminal & ~prior.goal)

    def told(self, gamma: float | None, tau: float | None, reach: bool) -> "World":
        """Change what the agent is told. A τ above the world's own would be untrue."""
        validate.choice("reach", reach, (True, False))
        changes: dict[str, Any] = {} if reach else {"reach": None}
        if gamma is not None:
            changes["gamma"] = gamma
        if tau is not None:
            rounded_up = isinstance(tau, Real) and 0 < least_chance(float(tau)) <= self.prior.tau
            changes["tau"] = validate.number(
                "tau", tau, 0, 1 if rounded_up else self.prior.tau, "(]"
            )
        return replace(self, prior=replace(self.prior, **changes)) if changes else self
