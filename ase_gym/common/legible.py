"""Text for messages: short, and in the characters that a console or a font has."""

import reprlib
import sys
import unicodedata
from collections.abc import Callable
from typing import Any

_SIGNS = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "×": "x", "→": "->", "∞": "inf", "±": "+-"}
_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 60
_brief.maxtuple = 8


def brief(value: Any) -> str:
    """Return a value for a message. A state may hold a whole map."""
    return _brief.repr(value)


def _spelled(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    name = unicodedata.name(character, "").split()
    if name[:1] == ["GREEK"] and len(name) == 4:
        return name[3].title() if name[1] == "CAPITAL" else name[3].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    if plain and "SUPERSCRIPT" in name:
        return f"^{plain}"
    return plain or character.encode("ascii", "backslashreplace").decode()


def spell_out(text: str, has: Callable[[str], object] = str.isascii) -> str:
    """Write δ as delta and Z₀ as Z0, where the character is not one that the medium `has`."""
    return "".join(c if c.isascii() or has(c) else _spelled(c) for c in text)


def legible(text: str) -> str:
    """Return text that `print` can write. Redirected output on Windows is cp1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text if text.isascii() else spell_out(text, lambda c: c.encode(encoding, "ignore"))
