"""racetrackgym's discrete tracks, with or without noise."""

from math import floor
from typing import Any

from ase_gym.presets.reading import base_of
from ase_gym.prior.rules import Rules

State = tuple[Any, ...]  # x, y, their speeds, and the track's rows
# The acceleration that each action asks for. Noise turns it into none.
PUSHES = [(x, y) for y in (-1, 0, 1) for x in (-1, 0, 1)]


def _state(obs: Any, env: Any) -> State:
    return *env.position.tolist(), *env.velocity.tolist(), tuple(env.map.map)


def _move(state: State, push: tuple[int, int]) -> State:
    x, y, vx, vy, rows = state
    return x + vx + push[0], y + vy + push[1], vx + push[0], vy + push[1], rows


def _meets(state: State, successor: State) -> str:
    """Return the first wall "x" or goal "g" on a step's line, rounded as the package rounds it."""
    (x, y, _, _, rows), (_, _, vx, vy, _) = state, successor
    n = max(abs(vx), abs(vy), 1)
    for i in range(1, n + 1):
        row, column = floor(x + i * (vx / n) + 0.5), floor(y + i * (vy / n) + 0.5)
        if not (0 <= row < len(rows) and 0 <= column < len(rows[row])):
            return "x"
        if rows[row][column] in "xg":
            return str(rows[row][column])
    return "."


def racetrack(env: Any) -> Rules:
    """A crash is danger. An action gives its own push, or none; how often is learned."""
    settings = base_of(env, "racetrackgym", "racetrack_env").rt_args
    if settings.continuous or settings.no_terminate_on_crash:
        raise ValueError("this preset is for the discrete tracks, on which a crash ends the race")
    noise = settings.noise_probability if settings.noise else 0
    return Rules(
        effects=PUSHES,
        move=_move,
        danger=lambda state, push, successor: _meets(state, successor) == "x",
        goal=lambda state, push, successor: _meets(state, successor) == "g",
        state=_state,
        possible={action: [push, (0, 0) if noise else push] for action, push in enumerate(PUSHES)},
        tau=min(noise, 1 - noise) or 1,
        violation=lambda obs, reward, terminated, _, info: terminated and not info["is_success"],
    )
