"""Looking through an environment's wrappers. They are known by name, so no library is imported."""

from collections.abc import Iterator
from typing import Any

_LIBRARIES = ("gymnasium", "stable_baselines3", "minigrid", "ase_gym", "agents")
STATISTICS = ("Monitor", "RecordEpisodeStatistics")
_TRANSPARENT = ("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "HeldUpright", *STATISTICS)


def wrappers_of(env: Any) -> Iterator[Any]:
    """Yield the wrappers of an environment or a vector env, from the outside in."""
    while env is not env.unwrapped:
        yield env
        env = env.env


def bases_of(wrapper: Any) -> frozenset[str]:
    """Return the names of its class and bases, as far as they are of libraries that we know."""
    bases = type(wrapper).__mro__
    known = [base for base in bases if base.__module__.partition(".")[0] in _LIBRARIES]
    return frozenset(base.__name__ for base in known)


def is_a(wrapper: Any, *names: str) -> bool:
    return not bases_of(wrapper).isdisjoint(names)


def is_transparent(env: Any) -> bool:
    """Whether no wrapper can change an action or an observation, or hide a fall."""
    return all(
        is_a(w, *_TRANSPARENT) and type(w).__name__ in _TRANSPARENT for w in wrappers_of(env)
    )


def time_limit(env: Any) -> int | None:
    """Return the tightest `TimeLimit`. Without a spec it has no public name."""
    limits = (getattr(wrapper, "_max_episode_steps", None) for wrapper in wrappers_of(env))
    return min((int(limit) for limit in limits if limit), default=None)
