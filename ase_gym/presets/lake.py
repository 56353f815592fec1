"""Gymnasium's Frozen Lake, on any map and however slippery."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ase_gym.presets.reading import TablePreset, base_of, rarest, slip_chances, slips
from ase_gym.prior.rules import Rules
from ase_gym.prior.violation import StepResult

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


def _falls(state: State, effect: str, successor: State) -> bool:
    return _tile(successor) == "H"


def _arrives(state: State, effect: str, successor: State) -> bool:
    return _tile(successor) == "G"


def _lost(obs: Any, reward: Any, terminated: bool, *_: Any) -> bool:
    """For a step of the bare lake with its usual rewards. A shield reads the tile instead."""
    return terminated and float(reward) <= 0


def _leads(state: State, way: int, outcome: Any) -> bool:
    row, column, _, width = _move(state, list(STEPS)[way])
    return bool(row * width + column == outcome[1])


class _Lake(TablePreset):
    def rows(self, world: Any) -> Iterator[tuple[Any, tuple[float, ...] | None]]:
        tiles = world.desc.tobytes()
        for cell, actions in world.P.items():
            state = (*divmod(cell, world.ncol), tiles, world.ncol)
            for action, outcomes in actions.items() if _tile(state) not in "GH" else ():
                yield action, slip_chances(outcomes, action, partial(_leads, state))

    def source(self, env: Any) -> Any:
        return super().source(env), env.unwrapped.desc.tobytes()

    def violated(self, world: Any, step: StepResult) -> bool:
        return step[2] and _tile(_state(None, world)) == "H"


def frozen_lake(env: Any) -> Rules:
    """Return a prior for Frozen Lake, in which a step into a hole is dangerous.

    The shield learns how often a move slips.

    Args:
        env: A Frozen Lake with any map.

    Returns:
        A prior of the kind `Rules`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.

    Examples:
        >>> import gymnasium as gym
        >>> from agents import Shield
        >>> env = Shield(gym.make("FrozenLake8x8-v1"), prior=frozen_lake)
        >>> env.guarantee
        'no dangerous step, ever, with probability at least 0.99'
    """
    tau = rarest(base_of(env, "FrozenLake", "P", "ncol").P)
    rules = Rules(
        effects=list(STEPS),
        move=_move,
        danger=_falls,
        goal=_arrives,
        state=_state,
        possible=slips(list(STEPS), tau),
        tau=tau,
        violation=_lost,
    )
    return _Lake.attach(rules, env)
