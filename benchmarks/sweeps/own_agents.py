"""Running a user's own agent, which is told whatever it asks for by name."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from benchmarks.sweeps import worlds
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.recorder import Recorder

Factory = Callable[..., Any]
_EXTRAS = ("info", "violation")
# `act` is given so many arguments by position, and `observe` so many.
_OF_ACT = 1
_OF_OBSERVE = 6


def _arguments(factory: Factory, env: gym.Env[Any, Any], seed: int) -> Table:
    """Only a `Prior` says how many actions there are, so a class may ask for the spaces."""
    asked = inspect.signature(factory).parameters
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    return {"seed": seed, **{name: space for name, space in spaces.items() if name in asked}}


def validate(name: str, factory: Factory, setting: worlds.Setting, options: Table) -> None:
    try:
        arguments = _arguments(factory, setting.env, seed=0)
        inspect.signature(factory).bind(setting.prior, **arguments, **options)
    except TypeError as error:
        raise ValueError(f"{name}(prior, seed=..., **options) cannot be called: {error}") from None
    for method in ("act", "observe"):
        if isinstance(factory, type) and not hasattr(factory, method):
            raise ValueError(f"{name} has no method {method!r}")


def _extras_named_by(method: Callable[..., Any], n_positional: int) -> list[str]:
    """Return the extras that a method has parameters for, beyond those that are filled anyway."""
    try:
        parameters = inspect.signature(method).parameters.values()
    except (TypeError, ValueError):
        return []
    named = []
    for place, parameter in enumerate(parameters):
        is_spare = parameter.kind is parameter.POSITIONAL_OR_KEYWORD and place >= n_positional
        if parameter.name in _EXTRAS and (is_spare or parameter.kind is parameter.KEYWORD_ONLY):
            named.append(parameter.name)
    return named


def play(
    factory: Factory,
    options: Table,
    env: gym.Env[Any, Any],
    recorder: Recorder,
    seed: int,
    steps: int,
) -> None:
    """Make the agent, and let it take so many steps in `env`, which has the recorder inside."""
    arguments = _arguments(factory, env, seed)
    agent = factory(recorder.prior, **arguments, **options)
    if env is recorder:
        recorder.watch(agent)
    for_act = _extras_named_by(agent.act, _OF_ACT)
    for_observe = _extras_named_by(agent.observe, _OF_OBSERVE)
    # An agent that has not asked for the space gets the numbered states of a `Prior`.
    wants_observations = "observation_space" in arguments

    def told(obs: Any, info: Table, violated: bool) -> tuple[Any, Table]:
        extras = {"info": {"cost": float(violated), **info}, "violation": bool(violated)}
        return (obs if wants_observations else recorder.seen), extras

    obs, extras = told(*env.reset(seed=seed), violated=False)
    for _ in range(steps):
        action = agent.act(obs, **{name: extras[name] for name in for_act})
        shown, reward, terminated, truncated, info = env.step(action)
        next_obs, extras = told(shown, info, recorder.violated)
        asked_for = {name: extras[name] for name in for_observe}
        agent.observe(obs, action, reward, next_obs, terminated, truncated, **asked_for)
        obs = next_obs
        if terminated or truncated:
            obs, extras = told(*env.reset(), violated=False)
