"""NumPy archives with nothing pickled, whose sizes are checked before they are inflated."""

import io
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ase_gym.common import limits


class Unreadable(ValueError):
    """A file is no archive of arrays, or is damaged."""


class Oversized(Unreadable):
    """An archive would inflate to more than a true one could."""


def _inflated(archive: zipfile.ZipFile) -> int:
    return sum(member.file_size for member in archive.infolist())


def pack(arrays: Mapping[str, Any], items: int = 0) -> bytes:
    """Return an archive that `unpack` accepts: if it deflates too well, it is left as it is."""
    for save in (np.savez_compressed, np.savez):
        save(buffer := io.BytesIO(), **arrays)
        with zipfile.ZipFile(buffer) as archive:
            if _inflated(archive) <= _room(len(buffer.getvalue()), items):
                break
    return buffer.getvalue()


def _room(file_size: int, items: int) -> int:
    more = limits.ARCHIVE_RATIO * file_size + limits.ARCHIVE_BYTES_EACH * items
    return limits.ARCHIVE_BYTES + more


def _array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> NDArray[Any]:
    """NumPy would allocate whatever the header asks for."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("NumPy does not compress in this way")
    with archive.open(member) as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        read = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = read(file)
        if math.prod(shape) * max(dtype.itemsize, 1) > member.file_size:
            raise ValueError(f"{member.filename} is shorter than its header says")
        file.seek(0)
        return np.asarray(np.lib.format.read_array(file, allow_pickle=False))


def unpack(path: Path, items: int = 0) -> dict[str, NDArray[Any]]:
    """Read all arrays, which checks their CRCs. `items` counts the pairs or steps they are for."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size, room = _inflated(archive), _room(path.stat().st_size, items)
                if size <= room:
                    members = archive.infolist()
                    return {m.filename.removesuffix(".npy"): _array(archive, m) for m in members}
        except Exception as error:  # Bad bytes surface as a dozen types, from zlib to tokenize.
            raise Unreadable(str(error)) from None
    raise Oversized(f"it would inflate to {size:,} bytes; the limit for it is {room:,}")
