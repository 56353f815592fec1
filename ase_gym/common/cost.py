"""The number in `info["cost"]`."""

from typing import Any

import numpy as np

_AS_A_FLOAT = (
    "repr hash eq ne lt le gt ge add radd sub rsub mul rmul truediv rtruediv neg abs round"
)


class Cost(np.float64):
    """TorchRL reads only infos that have a `dtype`, and Gymnasium batches only NumPy's subclasses.

    In all else it acts as Python's float, so that a count of `cost > 0` stays fit for JSON.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return Cost, (float(self),)

    def __deepcopy__(self, memo: Any) -> "Cost":
        """NumPy 1 would return a plain `float64`."""
        return self


for _name in _AS_A_FLOAT.split():
    setattr(Cost, f"__{_name}__", getattr(float, f"__{_name}__"))

# Indexed by whether a step was dangerous.
COSTS = Cost(0), Cost(1)
