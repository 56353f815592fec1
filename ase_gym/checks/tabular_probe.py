"""What an environment really does: its steps as its table lists them, and as a copy takes them."""

import copy
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from ase_gym.common.arrays import Floats, Ints, Mask
from ase_gym.engine.env import SafeEnv
from ase_gym.engine.model import World
from ase_gym.prior.violation import Violation, reports_cost

_RESETS, _MOST_STEPS = 200, 30_000
# A walk that has seen nothing new for this long has probably seen all that it can.
_IDLE_STEPS = 2_000
_NEUTRAL = (wrappers.TimeLimit, wrappers.OrderEnforcing, wrappers.PassiveEnvChecker)


class Steps(NamedTuple):
    """Some transitions. A reward is NaN where it is not known."""

    pairs: Ints
    successors: Ints
    rewards: Floats
    ends: Mask
    violations: Mask

    @classmethod
    def of(cls, rows: list[tuple[Any, ...]]) -> "Steps":
        columns = np.array(rows, float).reshape(-1, len(cls._fields)).T
        pairs, successors = columns[:2].astype(np.int64)
        return cls(pairs, successors, columns[2], columns[3] > 0, columns[4] > 0)

    def where(self, chosen: Mask) -> "Steps":
        return Steps._make(column[chosen] for column in self)

    def joined(self, other: "Steps") -> "Steps":
        return Steps._make(map(np.concatenate, zip(self, other, strict=True)))


class Walk(NamedTuple):
    """What a copy showed: `steps` holds each different one once, of `length` in all."""

    starts: list[int]
    steps: Steps
    length: int
    has_cost: bool
    trouble: str  # what cut the walk short, if anything


def is_just_its_table(env: gym.Env[Any, Any]) -> bool:
    """Whether this is a world of ours, under no wrapper that could change a step."""
    while isinstance(env, gym.Wrapper) and type(env) in _NEUTRAL:
        env = env.env
    return type(env) is SafeEnv


def listed_steps(env: gym.Env[Any, Any], world: World) -> Steps:
    """Return the steps in the table. Only our own tables know which are violations."""
    base: Any = env.unwrapped
    if isinstance(base, SafeEnv):
        own, (successors, chances) = base.world.prior, base.world.model
        states, actions, columns = np.nonzero(chances)
        arrivals, (bonus, fatal) = successors[states, actions, columns], base.world.pay()
        return Steps(
            states * own.n_actions + actions,
            arrivals,
            own.rewards[states, actions] + bonus[arrivals],
            own.terminal[arrivals],
            own.danger[states, actions] | (fatal[arrivals] > 0),
        )
    prior = world.prior
    return Steps.of(
        [
            (
                s * prior.n_actions + a,
                successor,
                *(rest[:2] or (np.nan, prior.terminal[successor])),
                0,
            )
            for s, a in np.ndindex(prior.danger.shape)
            for chance, successor, *rest in base.P[s][a]
            if chance > 0
        ]
    )


def _private_copy(env: gym.Env[Any, Any], n_states: int) -> gym.Env[Any, Any]:
    """Keep the wrappers, unless they would draw or record, or hide the state."""
    numbered = getattr(env, "observation_space", None) == gym.spaces.Discrete(n_states)
    whole = env.render_mode is None and (numbered or isinstance(env.unwrapped, SafeEnv))
    twin = copy.deepcopy(env if whole else env.unwrapped)
    twin.unwrapped.render_mode = None
    return twin


def walk(env: gym.Env[Any, Any], world: World, violation: Violation | None) -> Walk:
    """Reset a copy many times, then steer it by the table toward outcomes it has not shown."""
    prior, (successors, chances) = world.prior, world.model
    starts: list[int] = []
    rows: dict[tuple[Any, ...], None] = {}
    length, has_cost, trouble = 0, violation is not None, ""
    # Each state's distance from something new, learned on the way as in real-time A*.
    distance, unseen = np.zeros(prior.n_states), chances > 0

    def state_of(obs: Any) -> int:
        state: Any = twin.unwrapped.state if isinstance(twin.unwrapped, SafeEnv) else obs
        return prior.pair(state, 0) // prior.n_actions

    try:
        with warnings.catch_warnings(action="ignore"):
            twin = _private_copy(env, prior.n_states)
            for seed in range(_RESETS):
                starts.append(state_of(twin.reset(seed=seed)[0]))
            state, latest_news = starts[-1], 0
            while length < min(_MOST_STEPS, latest_news + _IDLE_STEPS):
                ahead = np.where(prior.terminal[successors[state]], prior.start, successors[state])
                costs = (chances[state] * ~unseen[state] * (1 + distance[ahead])).sum(axis=1)
                action = int(costs.argmin())
                distance[state] = costs[action]
                result = obs, reward, ended, cut, info = twin.step(action)
                successor, length = state_of(obs), length + 1
                has_cost |= "cost" in info
                harmed = bool((violation or reports_cost)(*result))
                shown = unseen[state, action] & (successors[state, action] == successor)
                unseen[state, action] &= ~shown
                latest_news = length if shown.any() else latest_news
                rows[prior.pair(state, action), successor, float(reward), bool(ended), harmed] = (
                    None
                )
                over = ended or cut or prior.terminal[successor]
                state = state_of(twin.reset()[0]) if over else successor
    except Exception as error:  # The user's code, which need not even have a `step`.
        doing = "stepped" if len(starts) == _RESETS else "copied and reset"
        trouble = f"it cannot be {doing}: {type(error).__name__}" + (str(error) and f": {error}")
    return Walk(starts, Steps.of(list(rows)), length, has_cost, trouble)
