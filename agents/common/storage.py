"""The file of a saved agent: a NumPy archive with a JSON header, and nothing pickled."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ase_gym.common import archives
from ase_gym.common.files import user_path, write_whole

FORMAT, VERSION = "ase-gym agent", 4

Arrays = dict[str, NDArray[Any]]
HUGE = 2**62


class Stored(NamedTuple):
    """A file's contents, or one owner's part of them."""

    header: dict[str, Any]
    arrays: Arrays


def _pairs(prior: Any) -> int:
    """Only under a `Prior` does a file hold tables."""
    return int(getattr(prior, "n_states", 0) * getattr(prior, "n_actions", 0))


def write(path: str | os.PathLike[str], prior: Any, *parts: Stored) -> None:
    """Write all or nothing, so that a failed save leaves an earlier one whole."""
    path = user_path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {path.parent} does not exist")
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    members: dict[str, Any] = {}
    for part in parts:
        header.update(part.header)
        members.update(part.arrays)
    members["header"] = json.dumps(header)
    write_whole(path, archives.pack(members, _pairs(prior)))


def read(path: str | os.PathLike[str], prior: Any) -> Stored:
    """Return the contents of a file that was saved with this prior."""
    fingerprint = prior.fingerprint()
    try:
        arrays = archives.unpack(user_path(path), _pairs(prior))
        header = json.loads(str(arrays.pop("header")))
        kind, version, saved = header["format"], int(header["version"]), header.get("prior")
    except archives.Oversized as error:
        raise ValueError(f"{path} is damaged, or was saved with a larger prior: {error}") from None
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        kind, version, saved = None, 0, None
    if kind == FORMAT and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade ase-gym"
        )
    if kind != FORMAT or not isinstance(saved, dict):
        raise ValueError(f"{path} is not a saved agent, or is damaged")
    names = {**fingerprint, **saved}
    if differing := [name for name in names if saved.get(name) != fingerprint.get(name)]:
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


class Shape(NamedTuple):
    """What a stored array must be like: low <= value < high, in NumPy's `kind` of number."""

    shape: tuple[int, ...]
    kind: str
    low: float
    high: Any


def flags(*shape: int) -> Shape:
    return Shape(shape, "b", 0, 2)


def counts(*shape: int) -> Shape:
    return Shape(shape, "i", 0, HUGE)


def check(arrays: Arrays, expected: dict[str, Shape]) -> None:
    """Refuse what would send a compiled loop out of bounds."""
    for name, (shape, kind, low, high) in expected.items():
        array = arrays[name]
        if (
            array.shape != shape
            or array.dtype.kind != kind
            or not ((array >= low) & (array < high)).all()
        ):
            raise ValueError(f"its array {name!r} is damaged")
