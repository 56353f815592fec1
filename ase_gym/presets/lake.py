"""Gymnasium's Frozen Lake, on any map and however slippery."""

from typing import Any

from ase_gym.presets.reading import base_of, rarest, slips
from ase_gym.prior.rules import Rules

State = tuple[int, int, bytes, int]  # row, column, the map, and its width
STEPS = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}


def _state(obs: Any, env: Any) -> State:
    return *divmod(int(env.s), env.ncol), env.desc.tobytes(), env.ncol


def _move(state: State, effect: str) -> State:
    (row, column, tiles, width), (down, across) = state, STEPS[effect]
    inside = 0 <= row + down < len(tiles) // width and 0 <= column + across < width
    return (row + down, column + across, tiles, width) if inside else state


def _tile(state: State) -> str:
    row, column, tiles, width = state
    return chr(tiles[row * width + column])


def frozen_lake(env: Any) -> Rules:
    """A hole is danger. How often a move slips is learned."""
    tau = rarest(base_of(env, "FrozenLake", "P", "ncol").P)
    return Rules(
        effects=list(STEPS),
        move=_move,
        danger=lambda state, effect, successor: _tile(successor) == "H",
        goal=lambda state, effect, successor: _tile(successor) == "G",
        state=_state,
        possible=slips(list(STEPS), tau),
        tau=tau,
        violation=lambda obs, reward, terminated, *_: terminated and float(reward) <= 0,
    )
