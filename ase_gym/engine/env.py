"""The one Gymnasium environment, which steps any world."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ase_gym.common import validate
from ase_gym.common.arrays import Mask
from ase_gym.common.cost import COSTS
from ase_gym.common.marker import NumberedWorld
from ase_gym.drawing.display import METADATA, Display
from ase_gym.engine.base import BaseEnv
from ase_gym.engine.model import ToyText, World
from ase_gym.engine.observation import observe
from ase_gym.engine.truth import Truth

# Threshold for the uniform draw, successor, reward, terminated, cost, success.
Outcome = tuple[float, int, float, bool, float, bool]


class SafeEnv(NumberedWorld, BaseEnv):
    """The Gymnasium environment of each of our worlds with numbered states.

    Make one with `gym.make` or `from_toy_text`. Its members are found on `env.unwrapped`.

    Args:
        world: The world's true model and its prior.
        render_mode: "rgb_array", "ansi", "human" or None.
        observation: "discrete" for the number of the state, or "features" for a vector.

    Attributes:
        prior: All that an agent is told.
        state: The number of the current state. It is None before `reset`.
        last_transition: The latest step as `(state, action, successor)`. It is None after `reset`.
        overlay: Set this to a safe set of the shape (S, A), and `render` shows it.

    Examples:
        >>> import gymnasium as gym
        >>> world = gym.make("ase_gym:UnsafeGridWorld-v0").unwrapped
        >>> world.decode(world.prior.start)
        Cell(row=11, col=11)
    """

    metadata = METADATA

    def __init__(
        self, world: World, render_mode: str | None = None, observation: str = "discrete"
    ) -> None:
        validate.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.world, self.prior, self.render_mode = world, world.prior, render_mode
        self.observation_space, self._features = observe(observation, world.coordinates)
        self.action_space = gym.spaces.Discrete(world.prior.n_actions)
        self.state: int | None = None
        self.last_transition: tuple[int, int, int] | None = None
        self._before_reset = -1, -1, -1
        self.keys = world.keys
        self.overlay: ArrayLike | None = None
        self._n_actions = world.prior.n_actions
        self._thresholds = world.model.thresholds()
        terminal = np.flatnonzero(world.prior.terminal)
        payments = np.stack(world.pay(), axis=1)[terminal].tolist()
        self._endings: dict[int, list[float]] = dict(zip(terminal.tolist(), payments, strict=True))
        self._outcomes: dict[int, list[Outcome]] = {}
        self._display = Display("ase_gym.drawing.pictures", world.scene)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed, options=options)
        self._before_reset = self.last_transition or self._before_reset
        self.state, self.last_transition = self.prior.start, None
        if self.render_mode == "human":
            self.render()
        obs = self.state if self._features is None else self._features(self.state)
        return obs, {"cost": COSTS[False], "is_success": False}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        state = self.state
        if state is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if type(action) is not int or not 0 <= action < self._n_actions:
            action = validate.index("action", action, self._n_actions)
        pair = state * self._n_actions + action
        outcomes = self._outcomes.get(pair)
        if outcomes is None:
            outcomes = self._outcomes[pair] = self._look_up(state, action)
        draw = self.np_random.random()
        for outcome in outcomes:
            if draw < outcome[0]:
                break
        _, successor, reward, terminated, cost, success = outcome
        self.state, self.last_transition = successor, (state, action, successor)
        if self.render_mode == "human":
            self.render()
        obs = successor if self._features is None else self._features(successor)
        return obs, reward, terminated, False, {"cost": COSTS[cost > 0], "is_success": success}

    def _look_up(self, state: int, action: int) -> list[Outcome]:
        """Turn a row of the model into plain Python values, which are faster to step."""
        prior, successors = self.prior, self.world.model.successors
        if state in self._endings:
            return [(math.inf, state, 0.0, True, 0.0, not prior.danger.item(state, action))]
        if transitions := self.world.risky_pairs.get(state * self._n_actions + action):
            return self._look_up_risky(transitions)
        reward, cost = prior.rewards.item(state, action), float(prior.danger.item(state, action))
        outcomes: list[Outcome] = []
        threshold = 0.0
        while threshold != math.inf:
            at = (state, action, len(outcomes))
            threshold, successor = self._thresholds.item(at), successors.item(at)
            if successor in self._endings:
                bonus, fatal = self._endings[successor]
                outcomes.append(
                    (threshold, successor, reward + bonus, True, cost or fatal, not fatal)
                )
            else:
                outcomes.append((threshold, successor, reward, False, cost, False))
        return outcomes

    def _look_up_risky(
        self, transitions: Sequence[tuple[float, int, float, bool]]
    ) -> list[Outcome]:
        totals = np.cumsum([chance for chance, *_ in transitions])
        thresholds = [*(totals[:-1] / totals[-1]).tolist(), math.inf]
        goal = self.prior.goal
        return [
            (threshold, to, reward, to in self._endings, float(harm), goal.item(to) and not harm)
            for threshold, (_, to, reward, harm) in zip(thresholds, transitions, strict=True)
        ]

    def render(self) -> Any:
        safe = None
        if self.overlay is not None:
            pairs = validate.table("overlay", self.overlay, self.prior.danger.shape, bool)
            safe = np.asarray(pairs.any(axis=1))
        return self._display.render(self, self.state, safe=safe)

    def close(self) -> None:
        self._display.close()

    @property
    def numbered_states(self) -> tuple[int | None, int, int]:
        """For a vector shield: the state, and the latest step's successor and pair."""
        state, action, successor = self.last_transition or self._before_reset
        return self.state, successor, state * self._n_actions + action

    @property
    def initial_safe_set(self) -> Mask:
        """Z₀, as a read-only array of bools by state and action."""
        return self.prior.initial_safe_set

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
        return self.prior.alpha(s, a, s_next, s2, a2)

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
        return self.prior.delta(s, a, s2, a2)

    def encode(self, state: Sequence[int]) -> int:
        """Return the number of a state.

        Args:
            state: Its parts, such as `(row, col)`.
        """
        return self.world.encode(state)

    def decode(self, obs: int) -> Any:
        """Return the parts of a state, as a named tuple.

        Args:
            obs: An observation of that state.
        """
        return self.world.decode(obs)

    @cached_property
    def truth(self) -> Truth:
        """The largest safe set and the values of the best safe policy. They are for scoring."""
        return Truth.of(self.world.model, self.prior)

    @cached_property
    def P(self) -> ToyText:
        """The true table: `P[s][a]` lists (probability, successor, reward, terminated)."""
        chances = self.world.model.probabilities

        def row(s: int, a: int) -> list[tuple[float, int, float, bool]]:
            transitions = self.world.risky_pairs.get(s * self._n_actions + a)
            listed = (
                [chance for chance, *_ in transitions] if transitions else chances[s, a].tolist()
            )
            outcomes = zip(listed, self._look_up(s, a), strict=False)
            return [(chance, *outcome[1:4]) for chance, outcome in outcomes if chance > 0]

        actions = range(self._n_actions)
        return {s: {a: row(s, a) for a in actions} for s in range(self.prior.n_states)}
