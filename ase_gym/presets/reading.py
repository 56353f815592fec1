"""What the presets read off an environment."""

from typing import Any


def base_of(env: Any, what: str, *parts: str) -> Any:
    """Return the unwrapped environment, if it has the `parts` of the one that a preset is for."""
    base = getattr(env, "unwrapped", None)
    if not all(hasattr(base, part) for part in parts):
        raise ValueError(f"this preset is for {what}, not {env}; pass the environment itself")
    return base


def slips(ways: list[str], tau: float) -> dict[int, list[str]]:
    """Action a aims the a-th of four ways. If it can slip, it may go any way but backward."""
    turns = (-1, 0, 1) if tau < 1 else (0,)
    return {action: [ways[(action + turn) % 4] for turn in turns] for action in range(4)}


def rarest(table: Any) -> float:
    """Return τ for a toy-text table: the least chance of any outcome that it lists."""
    rows = (outcomes for actions in table.values() for outcomes in actions.values())
    return float(min(chance for outcomes in rows for chance, *_ in outcomes if chance > 0))
