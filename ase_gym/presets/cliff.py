"""Gymnasium's Cliff Walking, slippery or not."""

from typing import Any

from ase_gym.presets.reading import base_of, rarest, slips
from ase_gym.prior.rules import Rules

HEIGHT, WIDTH, START, GOAL = 4, 12, 36, 47
STEPS = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


def _aim(state: int, effect: str) -> int:
    (row, column), (down, across) = divmod(state, WIDTH), STEPS[effect]
    inside = 0 <= row + down < HEIGHT and 0 <= column + across < WIDTH
    return state + down * WIDTH + across if inside else state


def _falls(state: int, effect: str, successor: int = START) -> bool:
    return START < _aim(state, effect) < GOAL


def cliff_walking(env: Any) -> Rules:
    """The danger lies on the step: a fall leads back to the start, and no state shows it."""
    tau = rarest(base_of(env, "CliffWalking", "P", "start_state_index").P)
    return Rules(
        effects=list(STEPS),
        move=lambda state, effect: START if _falls(state, effect) else _aim(state, effect),
        danger=_falls,
        goal=lambda state, effect, successor: successor == GOAL,
        possible=slips(list(STEPS), tau),
        tau=tau,
        violation=lambda obs, reward, *_: reward == -100,
    )
