"""The public surface as plain data. `python -m tests.surface` prints a release's fixture."""

import importlib
import inspect
import json
from enum import Enum
from importlib.util import find_spec

import gymnasium as gym
import typer

import agents
import ase_gym
import benchmarks
from ase_gym.registry import SHIELD_WORLDS, WORLDS, options_of
from ase_gym.worlds.safety_gymnasium import SafetyGymnasium
from benchmarks.cli import app


def parameters(function):
    """For each: its name, how it may be passed, and its default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(owner):
    """What the class defines itself, or inherits from one of ours."""
    found = {}
    for base in reversed(owner.__mro__):
        if base.__module__.split(".")[0] in ("agents", "ase_gym", "benchmarks"):
            for name in (*getattr(base, "__dataclass_fields__", ()), *vars(base)):
                if not name.startswith("_") or name == "__init__":
                    value = inspect.getattr_static(owner, name, None)
                    value = getattr(value, "__func__", value)
                    found[name] = parameters(value) if inspect.isfunction(value) else None
    return found


def names():
    found = {}
    sb3 = [importlib.import_module("agents.sb3")] if find_spec("stable_baselines3") else []
    for package in (ase_gym, ase_gym.presets, agents, *sb3, benchmarks):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}.{name}"
            found[path] = parameters(value) if inspect.isfunction(value) else None
            if inspect.isclass(value) and issubclass(value, Enum):
                found.update({f"{path}.{item.name}={item.value}": None for item in value})
            elif inspect.isclass(value):
                found.update({f"{path}.{member}": p for member, p in members(value).items()})
    return found


def flags():
    commands = typer.main.get_command(app).commands
    return {name: [o for p in command.params for o in p.opts] for name, command in commands.items()}


def options():
    own = {world: type(gym.make(world).unwrapped) for world in SHIELD_WORLDS}
    own["SafetyGymnasium-v0"] = SafetyGymnasium
    own = {world: list(inspect.signature(cls).parameters) for world, cls in own.items()}
    return {world: options_of(world) for world in WORLDS} | own


def specs():
    wrapped = ase_gym.SafetyGymnasiumStep(agents.Shield(gym.make("Tightrope-v0"), 0.05, True))
    return [*(gym.spec(world).to_json() for world in WORLDS), wrapped.spec.to_json()]


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags(), "options": options(), "specs": specs()}))
