"""The file of a saved agent: a NumPy archive with a JSON header, and nothing pickled."""

import json
import os
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ase_gym.prior import Prior

FORMAT, VERSION = "ase-gym agent", 1

Arrays = dict[str, NDArray[Any]]


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: Arrays) -> None:
    """Write all or nothing, so that a failed save leaves an earlier one whole."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {path.parent} does not exist")
    members: dict[str, Any] = {
        "header": json.dumps({"format": FORMAT, "version": VERSION, **header})
    }
    members.update(arrays)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            np.savez_compressed(file, **members)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], prior: Prior) -> tuple[dict[str, Any], Arrays]:
    """Return the header and the arrays of an agent that was saved with this prior."""
    with Path(path).open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: np.asarray(archive[name]) for name in archive.files}
            header = json.loads(str(arrays.pop("header")))
            kind, version, saved = header["format"], int(header["version"]), header.get("prior")
        except Exception:  # Bad bytes surface as a dozen types, from zlib to tokenize.
            kind, version, saved = None, 0, None
    if kind == FORMAT and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade ase-gym"
        )
    if kind != FORMAT or not isinstance(saved, dict):
        raise ValueError(f"{path} is not a saved agent, or is damaged")
    if differing := [
        name for name, digest in prior.fingerprint().items() if saved.get(name) != digest
    ]:
        raise ValueError(
            f"{path} was saved with another prior; they differ in {', '.join(differing)}"
        )
    return header, arrays


def check_arrays(arrays: Arrays, prior: Prior) -> None:
    """Refuse what would send a compiled loop out of bounds."""
    n_states, n_pairs, huge = prior.n_states, prior.danger.size, 2**62
    transitions = arrays["transitions"]
    expected: dict[str, tuple[tuple[int, ...], str, int, Any]] = {
        "transitions": ((len(transitions), 3), "i", 0, (n_pairs, n_states, huge)),
        "probation": ((n_pairs,), "i", 0, huge),
        "planned_samples": ((n_pairs,), "i", 0, huge),
        "policy": ((n_states,), "i", -1, prior.n_actions),
        "barred": ((n_pairs,), "b", 0, 2),
        "safe": ((n_pairs,), "b", 0, 2),
        "on_course": ((n_states,), "b", 0, 2),
    }
    for name, (shape, kind, low, high) in expected.items():
        array = arrays[name]
        if (
            array.shape != shape
            or array.dtype.kind != kind
            or ((array < low) | (array >= high)).any()
        ):
            raise ValueError(f"its array {name!r} is damaged")
    pairs = transitions[:, 0]
    if prior.terminal[pairs // prior.n_actions].any() or len(
        np.unique(transitions[:, :2], axis=0)
    ) < len(pairs):
        raise ValueError("its array 'transitions' is damaged")
