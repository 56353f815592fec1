"""The infos of Gymnasium's vector envs: an array for each key, and a mask under `_key`."""

import inspect
import traceback
from collections.abc import Mapping
from typing import Any

import numpy as np

from ase_gym.common.compiled import Mask

Info = dict[str, Any]
_NESTED = {"memory", "broken"}


def of_copy(infos: Mapping[str, Any], copy: int) -> Info:
    return {
        key: of_copy(value, copy) if isinstance(value, dict) else value[copy]
        for key, value in infos.items()
        if f"_{key}" in infos and infos[f"_{key}"][copy]
    }


def _column(values: list[Any]) -> Any:
    if all(isinstance(value, bool | int | float) for value in values):
        return np.array(values)
    return np.fromiter(values, object, len(values))


def with_masks(shown: Mask, columns: Info) -> Info:
    """A dict for each copy becomes a dict of columns, as Gymnasium has it."""
    for key in _NESTED & columns.keys():
        parts = {name: _column([row[name] for row in columns[key]]) for name in columns[key][0]}
        columns = {**columns, key: {**parts, **{f"_{name}": shown.copy() for name in parts}}}
    return {**columns, **{f"_{key}": shown.copy() for key in columns}}


def is_called_by_torchrl() -> bool:
    frames = traceback.walk_stack(inspect.currentframe())
    return any(str(frame.f_globals.get("__name__")).startswith("torchrl.") for frame, _ in frames)


def for_torchrl(info: Info) -> Info:
    """It copies every key into its own records, which have an `action`, and hold only tensors."""
    found: Info = {}
    for key, value in info.items():
        if key in _NESTED:
            parts = {name: part for name, part in value.items() if not name.startswith("_")}
            found |= {f"{key}_{name}": part for name, part in parts.items() if part.dtype != object}
        else:
            name = {"action": "taken_action", "_action": "_taken_action"}.get(key, key)
            found[name] = for_torchrl(value) if key == "final_info" else value
    return found


def overlaid(base: Mapping[str, Any], other: Mapping[str, Any], chosen: Mask) -> Info:
    """Return infos that are `other`'s for the chosen copies, and `base`'s for the rest."""
    found: Info = {}
    for key in {**base, **other}:
        old = base.get(key)
        new = other.get(key)
        if isinstance(old, dict) or isinstance(new, dict):
            found[key] = overlaid(old or {}, new or {}, chosen)
            continue
        blank = np.zeros_like(old if new is None else new)
        if blank.dtype == object:
            blank[...] = None
        found[key] = np.array(blank if old is None else old)
        found[key][chosen] = (blank if new is None else new)[chosen]
    return found


def extended(base: Info, more: Info, chosen: Mask) -> Info:
    """As `overlaid`, but the chosen copies keep the keys that `more` lacks."""
    return {**base, **overlaid({key: base[key] for key in more if key in base}, more, chosen)}


def costs_above_zero(infos: Info, count: int) -> Mask:
    """`reports_cost` for all copies at once."""
    harmed = np.zeros(count, bool)
    for part in (infos, infos.get("final_info", {})):
        if "cost" in part:
            above = np.asarray(part["cost"]) > 0
            harmed |= above if above.ndim == 1 else above.reshape(count, -1).any(axis=1)
    return harmed
