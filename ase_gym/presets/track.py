"""racetrackgym's discrete tracks, with or without noise."""

from math import floor
from typing import Any

from ase_gym.presets.reading import base_of
from ase_gym.prior.preset import Preset, Settings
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


def _crashes(state: State, push: tuple[int, int], successor: State) -> bool:
    return _meets(state, successor) == "x"


def _arrives(state: State, push: tuple[int, int], successor: State) -> bool:
    return _meets(state, successor) == "g"


def _crashed(obs: Any, reward: Any, terminated: bool, truncated: bool, info: Any) -> bool:
    return terminated and not info["is_success"]


def _settings(env: Any) -> Settings:
    race = env.unwrapped.racetrack_env
    noise = float(race.rt_args.noise_probability) if race.noisy else 0.0
    return {
        "continuous": bool(race.rt_args.continuous),
        "terminate_on_crash": bool(race.terminate_on_crash),
        "noise": "always" if noise == 1 else noise > 0,
        "noise_probability": noise,
    }


def _tau(noise: float) -> float:
    return min(noise, 1 - noise) or 1


class _Racetrack(Preset):
    # Until it is given a seed, every track draws from a generator with the same one.
    generator = "racetrack_env.rng"
    probabilities = ("noise_probability",)

    def settings(self, env: Any) -> Settings:
        return _settings(env)

    def covers(self, prior: Any, settings: Settings) -> bool:
        return (
            settings["terminate_on_crash"]
            and _tau(settings["noise_probability"]) >= prior.tau
            and not (settings["noise"] and len(prior.possible[0]) == 1)
        )


def racetrack(env: Any) -> Rules:
    """Return a prior for racetrackgym, in which a crash is dangerous.

    An action gives either its own push or none, and the shield learns how often.

    Args:
        env: One of the discrete tracks.

    Returns:
        A prior of the kind `Rules`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    base_of(env, "racetrackgym", "racetrack_env")
    settings = _settings(env)
    if settings["continuous"] or not settings["terminate_on_crash"]:
        raise ValueError("this preset is for the discrete tracks, on which a crash ends the race")
    noise = settings["noise_probability"]
    rules = Rules(
        effects=PUSHES,
        move=_move,
        danger=_crashes,
        goal=_arrives,
        state=_state,
        possible={action: [push, (0, 0) if noise else push] for action, push in enumerate(PUSHES)},
        tau=_tau(noise),
        violation=_crashed,
    )
    return _Racetrack.attach(rules, env)
