"""Gymnasium's Cliff Walking, slippery or not."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ase_gym.presets.reading import TablePreset, base_of, rarest, slip_chances, slips
from ase_gym.prior.rules import Rules

HEIGHT, WIDTH, START, GOAL = 4, 12, 36, 47
STEPS = {"up": (-1, 0), "right": (0, 1), "down": (1, 0), "left": (0, -1)}


def _aim(state: int, effect: str) -> int:
    (row, column), (down, across) = divmod(state, WIDTH), STEPS[effect]
    inside = 0 <= row + down < HEIGHT and 0 <= column + across < WIDTH
    return state + down * WIDTH + across if inside else state


def _falls(state: int, effect: str, successor: int = START) -> bool:
    return START < _aim(state, effect) < GOAL


def _move(state: int, effect: str) -> int:
    return START if _falls(state, effect) else _aim(state, effect)


def _arrives(state: int, effect: str, successor: int) -> bool:
    return successor == GOAL


def _fell(obs: Any, reward: Any, *_: Any) -> bool:
    return bool(reward == -100)


def _leads(state: int, way: int, outcome: Any) -> bool:
    effect, (_, successor, reward, _) = list(STEPS)[way], outcome
    return (successor, _fell(successor, reward)) == (_move(state, effect), _falls(state, effect))


class _Cliff(TablePreset):
    reads_reward = True

    def rows(self, world: Any) -> Iterator[tuple[Any, tuple[float, ...] | None]]:
        for state, actions in world.P.items():
            for action, outcomes in actions.items() if state <= START else ():
                yield action, slip_chances(outcomes, action, partial(_leads, state))


def cliff_walking(env: Any) -> Rules:
    """Return a prior for Cliff Walking, in which a step over the cliff is dangerous.

    The danger is a property of the step. A fall leads back to the start, so no state shows it.

    Args:
        env: CliffWalking-v1, slippery or not.

    Returns:
        A prior of the kind `Rules`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    tau = rarest(base_of(env, "CliffWalking", "P", "start_state_index").P)
    rules = Rules(
        effects=list(STEPS),
        move=_move,
        danger=_falls,
        goal=_arrives,
        possible=slips(list(STEPS), tau),
        tau=tau,
        violation=_fell,
    )
    return _Cliff.attach(rules, env)
