"""Gymnasium's Taxi, dry or rainy."""

from typing import Any

from ase_gym.presets.reading import base_of, rarest
from ase_gym.prior.rules import Rules

Effect = tuple[int, int]  # an action, and which of its outcomes: ahead, or a skid to either side


def taxi(env: Any) -> Rules:
    """A pick-up or drop-off in the wrong place is danger. The streets are read from the table."""
    base = base_of(env, "Taxi", "P", "locs")
    if getattr(base, "fickle_passenger", False):
        raise ValueError(
            "a fickle passenger's mind is not in the state, so no rules fit; "
            "make the Taxi with fickle_passenger=False"
        )
    ends = {
        (state, (action, way)): outcome[1:]
        for state, actions in base.P.items()
        for action, outcomes in actions.items()
        for way, outcome in enumerate(outcomes)
    }
    effects: list[Effect] = sorted({effect for _, effect in ends})
    return Rules(
        effects=effects,
        move=lambda state, effect: int(ends[state, effect][0]),
        danger=lambda state, effect, successor: ends[state, effect][1] == -10,
        goal=lambda state, effect, successor: ends[state, effect][2],
        possible={action: [e for e in effects if e[0] == action] for action in base.P[0]},
        tau=rarest(base.P),
        violation=lambda obs, reward, *_: reward == -10,
    )
