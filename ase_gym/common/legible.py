"""Text for a console or a font that lacks some of its characters."""

import sys
import unicodedata
from collections.abc import Callable

_SIGNS = {"≤": "<=", "≥": ">=", "−": "-", "–": "-", "×": "x", "→": "->", "∞": "inf", "±": "+-"}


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
