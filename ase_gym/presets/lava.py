"""Minigrid's lava tasks: LavaCrossing, LavaGap and DistShift, on every layout."""

from typing import Any

from ase_gym.presets.reading import base_of
from ase_gym.prior.rules import Rules

# The cell's number, the heading, the map as a letter for each cell, and its width.
State = tuple[int, int, str, int]
LETTERS = {None: ".", "floor": ".", "wall": "W", "lava": "L", "goal": "G"}


def _state(obs: Any, env: Any) -> State:
    (x, y), kinds = env.agent_pos, [cell and cell.type for cell in env.grid.grid]
    if strangers := set(kinds) - LETTERS.keys():
        raise ValueError(f"this preset knows walls, lava and goals, and no {strangers.pop()}")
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


def _tau(env: Any) -> float:
    """Minigrid's `StochasticActionWrapper` swaps an action for any one, or for a fixed one."""
    tau = 1.0
    while env is not env.unwrapped:
        if type(env).__name__ == "StochasticActionWrapper" and 0 <= env.prob < 1:
            swap = (1 - env.prob) / (env.action_space.n if env.random_action is None else 1)
            tau *= min(swap, env.prob or 1)
        env = env.env
    return tau


def minigrid_lava(env: Any) -> Rules:
    """The turns are known, and the rest is learned. If actions can slip, any state is a stop."""
    base_of(env, "Minigrid", "grid", "agent_dir")
    tau = _tau(env)
    return Rules(
        effects=["stay", "left", "right", "forward"],
        move=_move,
        danger=lambda state, effect, successor: successor[2][successor[0]] == "L",
        goal=lambda state, effect, successor: successor[2][successor[0]] == "G",
        state=_state,
        possible={0: ["left"], 1: ["right"]} if tau == 1 else None,
        tau=tau,
        stop=None if tau == 1 else lambda state: True,
        violation=lambda obs, reward, terminated, *_: terminated and float(reward) <= 0,
    )
