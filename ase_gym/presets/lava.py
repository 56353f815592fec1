"""Minigrid's lava tasks: LavaCrossing, LavaGap and DistShift, on every layout."""

import warnings
from importlib.metadata import version
from typing import Any

from ase_gym.common.wrapper_stack import is_a, wrappers_of
from ase_gym.presets.reading import base_of
from ase_gym.prior.preset import Preset, Settings
from ase_gym.prior.rules import Rules
from ase_gym.prior.violation import StepResult

# The cell's number, the heading, the map as a letter for each cell, and its width.
State = tuple[int, int, str, int]
LETTERS = {None: ".", "floor": ".", "wall": "W", "lava": "L", "goal": "G"}


def _state(obs: Any, env: Any) -> State:
    (x, y), kinds = env.agent_pos, [cell and cell.type for cell in env.grid.grid]
    if strangers := set(kinds) - LETTERS.keys():
        raise ValueError(f"this preset knows only walls, lava and goals, and no {strangers.pop()}")
    return (
        int(y * env.width + x),
        int(env.agent_dir),
        "".join(map(LETTERS.__getitem__, kinds)),
        env.width,
    )


def _move(state: State, effect: str) -> State:
    cell, heading, tiles, width = state
    if effect == "forward":
        ahead = cell + (1, width, -1, -width)[heading]
        return state if tiles[ahead] == "W" else (ahead, heading, tiles, width)
    if effect == "stay":
        return state
    return cell, (heading + (1 if effect == "right" else -1)) % 4, tiles, width


def _falls(state: State, effect: str, successor: State) -> bool:
    return successor[2][successor[0]] == "L"


def _arrives(state: State, effect: str, successor: State) -> bool:
    return successor[2][successor[0]] == "G"


def _anywhere(state: State) -> bool:
    return True


def _lost(obs: Any, reward: Any, terminated: bool, *_: Any) -> bool:
    """For a step of the bare environment. A shield reads the tile instead."""
    return terminated and float(reward) <= 0


def _swapping_wrappers(env: Any) -> list[Any]:
    """Minigrid's `StochasticActionWrapper` swaps an action for any one, or for a fixed one."""
    return [wrapper for wrapper in wrappers_of(env) if is_a(wrapper, "StochasticActionWrapper")]


def _warn_of_shared_slips() -> None:
    installed = version("minigrid")
    if installed.startswith(("2.", "3.0", "3.1.")):
        warnings.warn(
            f"Minigrid {installed} draws its slips from NumPy's global generator, so copies in "
            "forked workers all slip alike, and the guarantee does not cover them. Upgrade to "
            "Minigrid 3.2 or later",
            stacklevel=3,
        )


def _settings(env: Any) -> Settings:
    swaps = [wrapper for wrapper in _swapping_wrappers(env) if wrapper.prob < 1]
    tau = 1.0
    for swap in swaps:
        chance = (1 - swap.prob) / (swap.action_space.n if swap.random_action is None else 1)
        tau *= min(chance, swap.prob or 1)
    return {
        "random_action": [(swap.random_action, swap.prob > 0) for swap in swaps],
        "prob": [float(swap.prob) for swap in swaps],
        "τ": float(tau),
    }


class _Lava(Preset):
    probabilities, action_wrappers = ("prob", "τ"), ("StochasticActionWrapper",)

    def settings(self, env: Any) -> Settings:
        return _settings(env)

    def source(self, env: Any) -> Any:
        return [(wrapper.prob, wrapper.random_action) for wrapper in _swapping_wrappers(env)]

    def covers(self, prior: Any, settings: Settings) -> bool:
        return bool(settings["τ"] >= prior.tau and not (prior.possible and settings["prob"]))

    def violated(self, world: Any, step: StepResult) -> bool:
        return step[2] and getattr(world.grid.get(*world.agent_pos), "type", None) == "lava"


def minigrid_lava(env: Any) -> Rules:
    """Return a prior for Minigrid, in which a step into lava is dangerous.

    The two turns are known, and the other actions are learned. If actions can slip, the shield may
    stop the episode in any state.

    Args:
        env: A LavaCrossing, LavaGap or DistShift environment.

    Returns:
        A prior of the kind `Rules`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    base_of(env, "Minigrid", "grid", "agent_dir")
    settings = _settings(env)
    if settings["prob"]:
        _warn_of_shared_slips()
    rules = Rules(
        effects=["stay", "left", "right", "forward"],
        move=_move,
        danger=_falls,
        goal=_arrives,
        state=_state,
        possible=None if settings["prob"] else {0: ["left"], 1: ["right"]},
        tau=settings["τ"],
        stop=_anywhere if settings["prob"] else None,
        violation=_lost,
    )
    return _Lava.attach(rules, env)
