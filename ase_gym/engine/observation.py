"""The two forms of observation."""

from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from ase_gym.common import validate
from ase_gym.common.arrays import Ints

FORMS = ("discrete", "features")
_MOST_CODED_VALUES = 128


class Features:
    """Each coordinate scaled to [0, 1], then a one-hot code of each that has few values."""

    def __init__(self, coordinates: Ints) -> None:
        shifted = coordinates - coordinates.min(axis=0)
        sizes = shifted.max(axis=0) + 1
        coded = sizes <= _MOST_CODED_VALUES
        self._scaled = (shifted / np.maximum(sizes - 1, 1)).astype(np.float32)
        self._hot = shifted[:, coded] + len(sizes) + sizes[coded].cumsum() - sizes[coded]
        self.size = int(len(sizes) + sizes[coded].sum())

    def __call__(self, states: int | Ints) -> NDArray[np.float32]:
        """Return a new array for one state, or for each of many."""
        scaled = self._scaled[states]
        features = np.zeros((*scaled.shape[:-1], self.size), np.float32)
        features[..., : scaled.shape[-1]] = scaled
        rows = () if scaled.ndim == 1 else (np.arange(len(scaled))[:, None],)
        features[(*rows, self._hot[states])] = 1.0
        return features

    @cached_property
    def _by_code(self) -> dict[bytes, int]:
        return {row.tobytes(): state for state, row in enumerate(self._scaled)}

    def state_of(self, features: Any) -> int:
        given = np.asarray(features, np.float32)
        state = self._by_code.get(given.ravel()[: self._scaled.shape[1]].tobytes())
        if state is None or not np.array_equal(self(state), given):
            raise ValueError("an observation is neither a state of this world nor its features")
        return state


def observe(form: str, coordinates: Ints) -> tuple[spaces.Space[Any], Features | None]:
    """Return the observation space, and what turns states into features if they are wanted."""
    validate.choice("observation", form, FORMS)
    if form == "discrete":
        return spaces.Discrete(len(coordinates)), None
    features = Features(coordinates)
    return spaces.Box(0.0, 1.0, (features.size,), np.float32), features
