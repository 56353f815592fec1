"""Which of a ufunc's methods and keywords the tracer models."""

from typing import Any

import numpy as np

from ase_gym.tubes.operations import Untraceable

SUPPORTED = (
    "+ - * / ** @ %, sums, comparisons, and NumPy's sin cos tan sinh cosh tanh and their inverses, "
    "arctan2 hypot exp log log10 sqrt abs sign heaviside minimum maximum clip where interp "
    "deg2rad rad2deg, linalg.solve and linalg.inv"
)
# The keywords of a ufunc that NumPy applies to arrays of objects just as it does to numbers.
_MODELLED_KEYWORDS = {
    "__call__": (),
    "outer": (),
    "accumulate": ("axis",),
    "reduce": ("axis", "keepdims", "initial", "where"),
}
# These keywords bear on memory and on error checks, and never on a value.
_HARMLESS_KEYWORDS = ("casting", "order", "subok")


def modelled_keywords(ufunc: Any, method: str, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords that bear on the result. One that no tape can hold is refused."""
    name = f"np.{ufunc.__name__}"
    if method not in _MODELLED_KEYWORDS:
        raise Untraceable(f"{name}.{method} is not supported; write it with {SUPPORTED}")
    modelled = {}
    for keyword, value in keywords.items():
        if keyword in _MODELLED_KEYWORDS[method]:
            modelled[keyword] = value
        elif keyword == "dtype":
            usual = bool if ufunc.__name__.startswith("logical") else np.float64
            if value is not None and np.dtype(value) not in (usual, object):
                raise Untraceable(
                    f"it asks {name} for the dtype {np.dtype(value)}, and only float64 is traced"
                )
        elif keyword not in _HARMLESS_KEYWORDS and not (keyword == "where" and value is True):
            raise Untraceable(f"the argument {keyword}= of {name} is not supported; leave it out")
    if "where" in modelled and ufunc.identity is not None:
        # NumPy knows the identity for numbers, but wants to be told it for objects.
        modelled.setdefault("initial", ufunc.identity)
    return modelled
