"""Making a sweep's worlds and agents, and letting an agent play."""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from ase_gym import Prior
from ase_gym.common.suggest import suggest
from ase_gym.prior.violation import reports_cost
from ase_gym.registry import SHIELD_WORLDS, WORLDS
from benchmarks.sweeps import sb3_learners
from benchmarks.sweeps.recorder import Recorder
from benchmarks.sweeps.sweep import Entry, Trial

Factory = Callable[..., Any]


def make_env(env_id: str, args: Mapping[str, Any]) -> gym.Env[Any, Any]:
    """Make a world with no time limit, unless `args` has `max_episode_steps`."""
    try:
        return gym.make(env_id, **{"max_episode_steps": -1, "disable_env_checker": True, **args})
    except gym.error.UnregisteredEnv:
        known = WORLDS | SHIELD_WORLDS
        raise ValueError(f"there is no world {suggest(env_id, known)}, or module:Id") from None
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(
            f"the world {env_id} cannot be made: {type(error).__name__}: {error}"
        ) from error


def find_class(name: str) -> Factory:
    """Import `module:Class`."""
    try:
        found: Factory = pkgutil.resolve_name(name)
    except Exception as error:
        raise ValueError(
            f"the agent {name} cannot be imported: {type(error).__name__}: {error}"
        ) from error
    return found


def vet(entry: Entry, prior: Prior, given: Factory | None) -> None:
    """Raise what would fail every trial of an entry: an unknown agent, or a bad option."""
    from agents import make_agent
    from agents.zoo.registry import AGENTS

    if entry.name in AGENTS:
        if clash := {"name", "prior", "seed"} & entry.options.keys():
            raise ValueError(f"{clash.pop()!r} is set by the sweep, and cannot be an option")
        make_agent(entry.name, prior, **entry.options)
    elif entry.name in sb3_learners.LEARNERS:
        sb3_learners.vet(entry.name, entry.options)
    elif ":" in entry.name:
        factory = given or find_class(entry.name)
        try:
            inspect.signature(factory).bind(prior, seed=0, **entry.options)
        except TypeError as error:
            raise ValueError(
                f"{entry.name}(prior, seed=..., **options) cannot be called: {error}"
            ) from None
        for method in ("act", "observe"):
            if isinstance(factory, type) and not hasattr(factory, method):
                raise ValueError(f"{entry.name} has no method {method!r}")
    else:
        known = [*AGENTS, *sb3_learners.LEARNERS]
        raise ValueError(f"there is no agent {suggest(entry.name, known)}, or module:Class")


def play(trial: Trial, env: Recorder, given: Factory | None) -> None:
    """Take exactly the trial's steps."""
    from agents import make_agent

    name, options = trial.entry.name, trial.entry.options
    if name in sb3_learners.LEARNERS:
        return sb3_learners.train(name, env, trial.seed, trial.steps, options)
    if ":" in name:
        agent = (given or find_class(name))(env.prior, seed=trial.seed, **options)
    else:
        agent = make_agent(name, env.prior, trial.seed, **options)
    env.watch(agent)
    env.reset(seed=trial.seed)
    for _ in range(trial.steps):
        state = env.state
        action = agent.act(state)
        result = _, reward, terminated, truncated, _ = env.step(action)
        # A user's own agent need not take `violation`.
        said = {"violation": True} if reports_cost(*result) and ":" not in name else {}
        agent.observe(state, action, reward, env.state, terminated, truncated, **said)
        if terminated or truncated:
            env.reset()
