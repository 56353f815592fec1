"""Making a sweep's worlds, each with its wrappers, its prior and its log."""

import copy
import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ase_gym import CostInInfo, SafeEnv, presets
from ase_gym.checks.any_env import any_prior_of
from ase_gym.common.legible import brief
from ase_gym.common.suggest import hint, suggest
from ase_gym.prior.kinds import KIND_NAMES, AnyPrior, is_prior, is_tabular
from ase_gym.prior.reader import PresetUse, Reader
from ase_gym.registry import SHIELD_WORLDS, WORLDS
from benchmarks.sweeps import packages
from benchmarks.sweeps.sweep import WorldSpec

Env = gym.Env[Any, Any]
PRESETS = {name: getattr(presets, name) for name in presets.__all__ if name.islower()}
# It needs a `danger`, so a config names a function that gives one.
del PRESETS["known_table"]


# An environment that has no prior must show a cost within so many random steps.
_STEPS_TO_SHOW_A_COST = 1_000


class Setting(NamedTuple):
    """An environment with its prior, which is None if it has none and none was named."""

    env: Env
    prior: AnyPrior | None


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    """Users' code may raise anything. Our own refusals say enough as they are."""
    try:
        yield
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"{what}: {type(error).__name__}: {error}") from error


def find(kind: str, name: str) -> Any:
    """Import `module:name`."""
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:
        raise ValueError(
            f"the {kind} {name} cannot be imported: {type(error).__name__}: {error}"
        ) from error


def make_env(env_id: str, args: Mapping[str, Any]) -> Env:
    """Make a world with no time limit, unless `args` has `max_episode_steps`; None is its own."""
    settings = {"max_episode_steps": -1, "disable_env_checker": True, **packages.prepare(env_id)}
    with _blaming(f"the world {env_id} cannot be made"):
        try:
            return gym.make(packages.registered_id(env_id), **{**settings, **args})
        except gym.error.UnregisteredEnv as error:
            if isinstance(error, gym.error.VersionNotFound):
                raise
            raise ValueError(
                f"there is no world {env_id!r}{hint(env_id, gym.registry)}; choose from "
                f"{', '.join(WORLDS | SHIELD_WORLDS)}, any other registered id, or module:Id"
            ) from None


def _with_cost_in_info(env: Env) -> Env:
    """Put `CostInInfo` under the wrappers of `gym.make`, which cannot take six values."""
    if isinstance(env, gym.wrappers.TimeLimit | gym.wrappers.OrderEnforcing):
        env.env = _with_cost_in_info(env.env)
        return env
    return CostInInfo(env)


def _wrapped(spec: WorldSpec, args: Mapping[str, Any]) -> Env:
    env = make_env(spec.env, {**args, **spec.args})
    # Our own worlds and those of the presets are known to return five values.
    if spec.env not in WORLDS | SHIELD_WORLDS and spec.prior not in PRESETS:
        env = _with_cost_in_info(env)
    for name in spec.wrappers:
        with _blaming(f"the wrapper {name} failed"):
            env = find("wrapper", name)(env)
        if not isinstance(env, gym.Env):
            raise ValueError(f"the wrapper {name} must return an environment, not {brief(env)}")
    if spec.wrappers and spec.prior not in PRESETS:
        env = CostInInfo(env)
    # That preset is true only of a pendulum that begins near the top.
    if spec.prior in ("pendulum", "ase_gym.presets:pendulum") and not _has_wrapper(
        env, presets.HeldUpright
    ):
        return presets.HeldUpright(env)
    return env


def _has_wrapper(env: Env, kind: type) -> bool:
    return isinstance(env, kind) or (isinstance(env, gym.Wrapper) and _has_wrapper(env.env, kind))


def _named_prior(name: str, env: Env) -> AnyPrior:
    if ":" not in name and name not in PRESETS:
        raise ValueError(f"there is no preset {suggest(name, PRESETS)}, or module:name")
    found = PRESETS.get(name) or find("prior", name)
    with _blaming(f"the prior {name}, given the environment, failed"):
        prior = found(env) if callable(found) else found
    if not is_prior(prior):
        raise ValueError(
            f"the prior {name} must be {KIND_NAMES}, or a function of the "
            f"environment that returns one; it gave {brief(prior)}"
        )
    return prior


def _own_prior(env: Env) -> AnyPrior | None:
    with suppress(ValueError):
        return any_prior_of(env)
    return None


def _lack_of_prior(spec: WorldSpec, env: Env) -> str:
    fitting = [name for name, preset in PRESETS.items() if _fits(preset, env)]
    example = f"the preset {fitting[0]} fits it" if fitting else "a preset, or module:name"
    return f"{spec.env} has no `prior`; name one with --prior, or as `prior` in a config: {example}"


def require_prior(spec: WorldSpec, setting: Setting) -> AnyPrior:
    if setting.prior is None:
        raise ValueError(_lack_of_prior(spec, setting.env))
    return setting.prior


def require_cost(spec: WorldSpec, env: Env) -> None:
    """With no prior, only the environment's cost can say which steps are dangerous."""
    actions = random_actions(env, 0)
    with _blaming(f"the world {spec.env} cannot be stepped"):
        env.reset(seed=own_stream(0, 3))
        for _ in range(_STEPS_TO_SHOW_A_COST):
            _, _, terminated, truncated, info = env.step(actions.sample())
            if "cost" in info:
                return
            if terminated or truncated:
                env.reset()
    raise ValueError(
        f"{_lack_of_prior(spec, env)}. Or let it report info['cost'], which it did not do in "
        f"{_STEPS_TO_SHOW_A_COST:,} random steps"
    )


def _fits(preset: Any, env: Env) -> bool:
    try:
        preset(env)
    except Exception:
        return False
    return True


def make_setting(spec: WorldSpec, **args: Any) -> Setting:
    """A world with its own `Prior` has no time limit, as in the paper. Others keep theirs."""
    if spec.prior is None and spec.env not in SHIELD_WORLDS:
        env = _wrapped(spec, args)
        prior = _own_prior(env)
        if is_tabular(prior):
            return Setting(env, prior)
        env.close()
    env = _wrapped(spec, {"max_episode_steps": None, **args})
    return Setting(env, _named_prior(spec.prior, env) if spec.prior else _own_prior(env))


def own_stream(seed: int, purpose: int) -> int:
    """Return a seed that no trial gives its world, so that the draws are unrelated."""
    words = np.random.SeedSequence(seed, spawn_key=(purpose,)).generate_state(1, np.uint64)
    return 2**64 + int(words[0])


def random_actions(env: Env, seed: int) -> Any:
    """Return an action space to sample from, and leave the environment's alone."""
    space = copy.deepcopy(env.action_space)
    space.seed(own_stream(seed, 0))
    return space


def make_log_setting(spec: WorldSpec) -> Setting:
    """Return where a world's log is taken."""
    log = spec.log or {}
    args = {**spec.args, **log.get("args", {})}
    return make_setting(replace(spec, env=log.get("env", spec.env), args=args))


def take_log(spec: WorldSpec, seed: int) -> list[tuple[Any, Any, Any]]:
    """Return (state, action, successor) for the random steps that a world's `log` asks for."""
    setting = make_log_setting(spec)
    env = setting.env
    prior = require_prior(spec, setting)
    rows = []
    reader = Reader(env, PresetUse.of(prior))

    def read() -> Any:
        if is_tabular(prior):
            return env.unwrapped.state if isinstance(env.unwrapped, SafeEnv) else reader.obs
        return prior.read(reader.obs, env)  # type: ignore[union-attr]

    with env:
        actions = random_actions(env, own_stream(seed, 1))
        reader.reset(seed=own_stream(seed, 2))
        state = read()
        for _ in range((spec.log or {})["steps"]):
            _, _, terminated, truncated, _ = reader.step(action := actions.sample())
            rows.append((state, action, state := read()))
            if terminated or truncated:
                reader.reset()
                state = read()
    return rows
