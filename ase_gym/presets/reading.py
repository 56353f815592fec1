"""What the presets read off an environment."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ase_gym.prior import least_chance
from ase_gym.prior.preset import Fault, Preset, Settings


def base_of(env: Any, what: str, *parts: str) -> Any:
    """Return the unwrapped environment, if it has the `parts` of the one that a preset is for."""
    base = getattr(env, "unwrapped", None)
    if not all(hasattr(base, part) for part in parts):
        raise ValueError(f"this preset is for {what}, not {env}; pass the environment itself")
    return base


def numbers_of(env: Any, *names: str) -> Settings:
    return {name: float(getattr(env.unwrapped, name)) for name in names}


def holds(bounds: Any, truth: Any) -> bool:
    """Whether each (least, most) of `bounds` holds that of `truth`."""
    bounds, truth = np.asarray(bounds), np.asarray(truth)
    return bool(((bounds[..., 0] <= truth[..., 0]) & (truth[..., 1] <= bounds[..., 1])).all())


def loosened(least: float, most: float) -> tuple[float, float]:
    """Return rough bounds around true ones, for settings that the stock bounds do not cover."""
    return least - abs(least) / 3, most + abs(most) / 3


def slips(ways: list[str], tau: float) -> dict[int, list[str]]:
    """Action a aims the a-th of four ways. If it can slip, it may go any way but backward."""
    turns = (-1, 0, 1) if tau < 1 else (0,)
    return {action: [ways[(action + turn) % 4] for turn in turns] for action in range(4)}


def rarest(table: Any) -> float:
    """Return τ for a toy-text table: the least chance of any outcome that it lists."""
    rows = (outcomes for actions in table.values() for outcomes in actions.values())
    return float(min(chance for outcomes in rows for chance, *_ in outcomes if chance > 0))


class TablePreset(Preset):
    """For an environment whose dynamics are its toy-text table `P`."""

    probabilities = ("probabilities in P",)

    def rows(self, world: Any) -> Iterable[tuple[Any, tuple[float, ...] | None]]:
        """Yield each pair's kind and the chance of its effects, or None if the rules miss one."""
        raise NotImplementedError

    def source(self, env: Any) -> Any:
        return env.unwrapped.P

    def settings(self, env: Any) -> Settings:
        rows = set(self.rows(env.unwrapped))
        known = sorted((kind, row) for kind, row in rows if row is not None)
        return {
            "unknown outcomes in P": len(known) < len(rows),
            "possible effects in P": sorted({(k, tuple(p > 0 for p in row)) for k, row in known}),
            "probabilities in P": known,
        }

    def covers(self, prior: Any, settings: Settings) -> bool:
        supports, rows = settings["possible effects in P"], settings["probabilities in P"]
        return (
            not settings["unknown outcomes in P"]
            and len(dict(supports)) == len(supports)
            and all(p == 0 or p >= least_chance(prior.tau) for _, row in rows for p in row)
        )

    def faults(self, prior: Any, now: Settings, before: dict[str, str]) -> Any:
        yield from super().faults(prior, now, before)
        if len(dict(rows := now["probabilities in P"])) < len(rows):
            yield Fault(
                "The probabilities in the environment's P differ from state to state; write "
                "rules whose `kind` tells those states apart",
                True,
            )


def slip_chances(
    outcomes: Any, action: int, leads: Callable[[int, Any], bool]
) -> tuple[float, ...] | None:
    """Return the chances of a turn by -1, 0 and 1. `leads(way, outcome)` matches the two."""
    chances, turns = [0.0] * 3, [-1, 0, 1] if len(outcomes) > 1 else [0]
    for outcome in outcomes:
        fitting = [turn for turn in turns if leads((action + turn) % 4, outcome)]
        if fitting:
            turns.remove(fitting[0])
            chances[fitting[0] + 1] = round(float(outcome[0]), 12)
        elif outcome[0] > 0:
            return None
    return tuple(chances)
