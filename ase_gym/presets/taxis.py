"""Gymnasium's Taxi, dry or rainy."""

from collections.abc import Iterator
from typing import Any

from ase_gym.presets.reading import TablePreset, base_of, rarest
from ase_gym.prior.preset import Settings
from ase_gym.prior.rules import Rules

Effect = tuple[int, int]  # an action, and which of its outcomes: ahead, or a skid to either side


class _Streets:
    """Where each effect leads, as the table says, with no probabilities."""

    def __init__(self, table: Any) -> None:
        self.ends = {
            (state, (action, way)): (int(successor), reward == -10, bool(terminated))
            for state, actions in table.items()
            for action, outcomes in actions.items()
            for way, (_, successor, reward, terminated) in enumerate(outcomes)
        }

    def move(self, state: int, effect: Effect) -> int:
        return self.ends[state, effect][0]

    def is_wrong(self, state: int, effect: Effect, successor: int) -> bool:
        return bool(self.ends[state, effect][1])

    def arrives(self, state: int, effect: Effect, successor: int) -> bool:
        return self.ends[state, effect][2]


def _fined(obs: Any, reward: Any, *_: Any) -> bool:
    return bool(reward == -10)


class _Taxi(TablePreset):
    reads_reward = True

    def rows(self, world: Any) -> Iterator[tuple[Any, tuple[float, ...] | None]]:
        known, now = self.prior.move.__self__.ends, _Streets(world.P).ends
        for state, actions in world.P.items():
            for action, outcomes in actions.items():
                ways = [(state, (action, way)) for way in range(len(outcomes))]
                fits = all(known.get(way) == now[way] for way in ways)
                yield action, tuple(float(outcome[0]) for outcome in outcomes) if fits else None

    def source(self, env: Any) -> Any:
        return super().source(env), getattr(env.unwrapped, "fickle_passenger", False)

    def settings(self, env: Any) -> Settings:
        return {**super().settings(env), "fickle_passenger": bool(self.source(env)[1])}

    def covers(self, prior: Any, settings: Settings) -> bool:
        return super().covers(prior, settings) and not settings["fickle_passenger"]


def taxi(env: Any) -> Rules:
    """Return a prior for Taxi, in which a pick-up or drop-off in the wrong place is dangerous.

    The streets are read from the environment's table.

    Args:
        env: Taxi, without a fickle passenger.

    Returns:
        A prior of the kind `Rules`.

    Raises:
        ValueError: If the environment is another one, or has a setting that the preset cannot
            serve.
    """
    base = base_of(env, "Taxi", "P", "locs")
    if getattr(base, "fickle_passenger", False):
        raise ValueError(
            "the state does not show when a fickle passenger will change the destination, so no "
            "rules fit; make the Taxi with fickle_passenger=False"
        )
    streets = _Streets(base.P)
    effects: list[Effect] = sorted({effect for _, effect in streets.ends})
    rules = Rules(
        effects=effects,
        move=streets.move,
        danger=streets.is_wrong,
        goal=streets.arrives,
        possible={action: [e for e in effects if e[0] == action] for action in base.P[0]},
        tau=rarest(base.P),
        violation=_fined,
    )
    return _Taxi.attach(rules, env)
