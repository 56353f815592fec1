"""The file of a saved agent: a NumPy archive with a JSON header, and nothing pickled."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ase_gym.prior import Prior

FORMAT, VERSION = "ase-gym agent", 2

Arrays = dict[str, NDArray[Any]]
# For each array: its shape, its kind of number, and the bounds low <= value < high.
Expected = dict[str, tuple[tuple[int, ...], str, int, Any]]
_HUGE = 2**62


class Stored(NamedTuple):
    """A file's contents, or one owner's part of them."""

    header: dict[str, Any]
    arrays: Arrays


def write(path: str | os.PathLike[str], *parts: Stored) -> None:
    """Write all or nothing, so that a failed save leaves an earlier one whole."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {path.parent} does not exist")
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    members: dict[str, Any] = {}
    for part in parts:
        header.update(part.header)
        members.update(part.arrays)
    members["header"] = json.dumps(header)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            np.savez_compressed(file, **members)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], prior: Prior) -> Stored:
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
    return Stored({**header, "version": version}, arrays)


@contextmanager
def loading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in any complaint about its contents."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        problem = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} cannot be loaded: {problem}") from None


def _check(arrays: Arrays, expected: Expected) -> None:
    """Refuse what would send a compiled loop out of bounds."""
    for name, (shape, kind, low, high) in expected.items():
        array = arrays[name]
        if (
            array.shape != shape
            or array.dtype.kind != kind
            or ((array < low) | (array >= high)).any()
        ):
            raise ValueError(f"its array {name!r} is damaged")


def check_evidence(arrays: Arrays, prior: Prior) -> None:
    n_pairs, transitions = prior.danger.size, arrays["transitions"]
    expected: Expected = {
        "transitions": ((len(transitions), 3), "i", 0, (n_pairs, prior.n_states, _HUGE)),
        "probation": ((n_pairs,), "i", 0, _HUGE),
        "barred": ((n_pairs,), "b", 0, 2),
        "safe": ((n_pairs,), "b", 0, 2),
    }
    _check(arrays, expected)
    from_terminal = prior.terminal[transitions[:, 0] // prior.n_actions].any()
    if from_terminal or len(np.unique(transitions[:, :2], axis=0)) < len(transitions):
        raise ValueError("its array 'transitions' is damaged")


def check_plan(arrays: Arrays, prior: Prior) -> None:
    n_pairs = prior.danger.size
    expected: Expected = {
        "planned_samples": ((n_pairs,), "i", 0, _HUGE),
        "policy": ((prior.n_states,), "i", -1, prior.n_actions),
        "on_course": ((prior.n_states,), "b", 0, 2),
    }
    for name in arrays.keys() & {"practice", "set_aside", "late"}:
        expected[name] = ((n_pairs,), "b", 0, 2)
    _check(arrays, expected)
