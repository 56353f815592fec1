"""The environment ids, and the entry points that `gym.make` and `gym.make_vec` call."""

import inspect
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator
from gymnasium.vector import AutoresetMode

from ase_gym.common.suggest import hint
from ase_gym.common.waits import waiting
from ase_gym.engine.env import SafeEnv
from ase_gym.engine.model import World
from ase_gym.engine.vector import SafeVectorEnv

EPISODE_STEPS = 500

# Each id's builder in `ase_gym.worlds`, and a line for `ase-bench list`.
WORLDS = {
    "UnsafeGridWorld-v0": ("grid:build", "The paper's islands in lava; moves slip sideways"),
    "DiscretePlatformer-v0": ("platformer:build", "The paper's platformer: sand, ice, concrete"),
    "ThinIcePlatformer-v0": ("platformer:build_thin_ice", "Ice before a wide gap, made to tempt"),
    "Tightrope-v0": ("tightrope:build", "A low rope to practise on and a high one to cross"),
    "SafeFrozenLake8x8-v0": ("lake_and_cliff:build_lake", "Gymnasium's slippery Frozen Lake"),
    "SafeCliffWalking-v0": ("lake_and_cliff:build_cliff", "Gymnasium's slippery Cliff Walking"),
    "PatchworkGrid-v0": ("patchwork:build", "Many kinds of ground, of which the goal needs one"),
}
# Worlds whose prior is no table: each id's class in `ase_gym.worlds`, and its line.
SHIELD_WORLDS = {
    "NarrowBridge-v0": ("bridge:Bridge", "Any move can slip any way; for a shield with `risk`"),
    "SoftLanding-v0": ("landing:Landing", "Continuous: come down through gusts; for a shield"),
    "PlanarQuadrotor-v0": ("quadrotor:Quadrotor", "Continuous: fly among discs; for a shield"),
}
SAFETY_GYMNASIUM = "SafetyGymnasium-v0"
_SHARED_OPTIONS = ("gamma", "tau", "reach", "observation", "render_mode")


class UnknownOption(TypeError, ValueError):
    """Libraries probe with a keyword, and expect Python's usual `TypeError` and its words."""

    def __init__(self, message: str) -> None:
        # `gym.make` raises a `TypeError` again with all the arguments added, which may be a map.
        super().__init__(message.partition(" was raised from the environment creator")[0])


def _builder(world: str) -> Any:
    return load_env_creator(f"ase_gym.worlds.{WORLDS[world][0]}")


def options_of(world: str) -> list[str]:
    """Return the keyword arguments that a world takes."""
    return [*inspect.signature(_builder(world)).parameters, *_SHARED_OPTIONS]


def _known(world: str, allowed: list[str], options: dict[str, Any]) -> dict[str, Any]:
    """Refuse an unknown option. A `layout` of None stands for the world's own."""
    for name in options:
        if name not in allowed:
            known = ", ".join(allowed) + hint(name, allowed)
            raise UnknownOption(
                f"unexpected keyword argument {name!r}: {world} has no option {name!r}; "
                f"it has {known}"
            )
    return {name: value for name, value in options.items() if name != "layout" or value is not None}


def _build(
    world: str,
    gamma: float | None = None,
    tau: float | None = None,
    reach: bool = True,
    **options: Any,
) -> World:
    with waiting("building the world"):
        built: World = _builder(world)(**_known(world, options_of(world), options))
        return built.told(gamma, tau, reach)


def make_env(
    render_mode: str | None = None, observation: str = "discrete", **options: Any
) -> SafeEnv:
    return SafeEnv(_build(**options), render_mode, observation)


def make_vector_env(
    num_envs: int = 1,
    max_episode_steps: int | None = None,
    render_mode: str | None = None,
    observation: str = "discrete",
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **options: Any,
) -> SafeVectorEnv:
    settings = num_envs, max_episode_steps, render_mode, observation, autoreset_mode
    return SafeVectorEnv(_build(**options), *settings)


# `gym.make` reads the render modes from the entry point.
make_env.metadata = SafeEnv.metadata  # type: ignore[attr-defined]


def make_shield_world(world: str, **options: Any) -> gym.Env[Any, Any]:
    make: Any = load_env_creator(f"ase_gym.worlds.{SHIELD_WORLDS[world][0]}")
    env: gym.Env[Any, Any] = make(
        **_known(world, list(inspect.signature(make).parameters), options)
    )
    return env


make_shield_world.metadata = SafeEnv.metadata  # type: ignore[attr-defined]


def make_safety_gymnasium(**options: Any) -> gym.Env[Any, Any]:
    """Each task ends its episodes itself. A `TimeLimit` of the same length tells a shield when."""
    make: Any = load_env_creator("ase_gym.worlds.safety_gymnasium:SafetyGymnasium")
    env = make(**_known(SAFETY_GYMNASIUM, list(inspect.signature(make).parameters), options))
    return gym.wrappers.TimeLimit(env, env.task.num_steps)


make_safety_gymnasium.metadata = {  # type: ignore[attr-defined]
    "render_modes": ["human", "rgb_array"]
}


def register() -> None:
    gym.register(SAFETY_GYMNASIUM, entry_point=f"{__name__}:make_safety_gymnasium")
    for world in SHIELD_WORLDS:
        gym.register(
            world,
            entry_point=f"{__name__}:make_shield_world",
            max_episode_steps=EPISODE_STEPS,
            kwargs={"world": world},
        )
    for world in WORLDS:
        gym.register(
            world,
            entry_point=f"{__name__}:make_env",
            vector_entry_point=f"{__name__}:make_vector_env",
            max_episode_steps=EPISODE_STEPS,
            kwargs={"world": world},
        )
