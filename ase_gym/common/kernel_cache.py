"""Numba's cache of compiled kernels, made to notice an edit to any kernel.

Numba compares only the file that defines a kernel. But compiled code also contains the kernels
that it calls and the constants that it reads, and those may come from other files.
"""

import hashlib
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import config
from numba.core.caching import FunctionCache, IndexDataCacheFile

_ROOT = Path(__file__).parents[2]
_PACKAGES = ("ase_gym", "agents")
_DEFINES_A_KERNEL = re.compile(rb"^@(kernel|inner|summing|subroutine)\b", re.MULTILINE)
# These define no kernel. They hold the compiler's options, or constants and named tuples that
# kernels read. A test checks that the list is complete.
_OTHER_SOURCES = (
    "ase_gym/cells/axes.py",
    "ase_gym/common/compiled.py",
    "ase_gym/common/sets.py",
    "ase_gym/effects/kind_table.py",
    "ase_gym/prior/rules.py",
    "ase_gym/tubes/strips.py",
    "ase_gym/tubes/system.py",
)


def kernel_sources() -> list[Path]:
    """Return every file whose text can end up in a compiled kernel."""
    sources = [_ROOT / name for name in _OTHER_SOURCES]
    for package in _PACKAGES:
        for path in sorted((_ROOT / package).rglob("*.py")):
            if _DEFINES_A_KERNEL.search(path.read_bytes()):
                sources.append(path)
    return sources


@cache
def _digest_of_sources() -> str:
    digest = hashlib.sha256()
    for path in kernel_sources():
        digest.update(path.read_bytes())
    return digest.hexdigest()


class KernelCache(FunctionCache):  # type: ignore[misc]
    """The cache of one kernel. An entry is valid until any kernel's source changes.

    A damaged entry, as a power cut can leave, is compiled again. A full disk is no error.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # Numba would otherwise load unchecked code when it is asked to check bounds.
        stamp = (self._impl.locator.get_source_stamp(), _digest_of_sources(), config.BOUNDSCHECK)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Bad bytes surface as any type that unpickling can raise.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)
