"""What the presets for a pole on a cart share."""

from collections.abc import Mapping
from typing import Any

from ase_gym.presets.reading import holds

NAMES = ("position", "speed", "angle", "angular speed")
Ranges = dict[str, tuple[float, float]]


def anywhere(x: Any, p: Any) -> list[float]:
    """An episode may be cut short at any state, while the first steps narrow the constants."""
    return [1.0]


def ended(obs: Any, reward: Any, terminated: bool, *_: Any) -> bool:
    return terminated


def are_within(ranges: Ranges, truth: Mapping[str, float]) -> bool:
    return holds([ranges[name] for name in truth], [(value, value) for value in truth.values()])


def ranges_for(stock: Ranges, truth: Mapping[str, float]) -> Ranges:
    """Keep each stock range that holds its constant. Any other becomes a quarter either way."""
    made: Any = {name: tuple(sorted((0.75 * value, 1.25 * value))) for name, value in truth.items()}
    return {
        name: ends if are_within(stock, {name: truth[name]}) else made[name]
        for name, ends in stock.items()
    }
