"""Users' paths, reading text however it was saved, and writing a file whole or not at all."""

import codecs
import os
import re
import uuid
from pathlib import Path

from ase_gym.common import limits

DRAFT_SUFFIX = ".ase-part"


def user_path(path: str | os.PathLike[str]) -> Path:
    """Expand a leading `~`, unless there is a file of that very name."""
    return Path(path if os.path.lexists(path) else os.path.expanduser(path))  # noqa: PTH111


def read_text(path: str | os.PathLike[str], most_bytes: int) -> str:
    """Read a text file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        with user_path(path).open("rb") as file:
            size, data = os.fstat(file.fileno()).st_size, bytearray()
            # A pipe has no size, and a device may have no end.
            while max(size, len(data)) <= most_bytes and (more := file.read(2**20)):
                data += more
    except OSError as error:
        raise ValueError(f"{path}: cannot be read: {error.strerror}") from None
    limits.require(f"{path}: the file", max(size, len(data)), "bytes", most_bytes)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        lines = data[: error.start].decode(encoding, "replace").split("\n")
        raise ValueError(
            f"{path}, line {len(lines)}, column {len(lines[-1]) + 1}: byte "
            f"0x{data[error.start]:02x} is not {encoding.upper()} text; save the file as UTF-8"
        ) from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff"))


def write_whole(path: Path, data: bytes | str) -> None:
    """Write beside the file and rename, so that a crash leaves the old contents or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}{DRAFT_SUFFIX}")
    try:
        with draft.open("wb") as file:
            file.write(data.encode() if isinstance(data, str) else data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
