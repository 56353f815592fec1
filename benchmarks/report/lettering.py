"""Users' labels, made fit to be drawn."""

import textwrap
from collections.abc import Sequence
from functools import cache

from matplotlib import font_manager

from ase_gym.common.legible import spell_out
from benchmarks.sweeps.labels import printable

_FAMILY = "DejaVu Sans"


@cache
def font_file() -> str:
    """It comes with Matplotlib, and has the Latin, Greek and Cyrillic letters."""
    return str(font_manager.findfont(_FAMILY))


def drawable(text: str) -> str:
    """Spell out what the font would draw as a box."""
    font = font_manager.get_font(font_file())
    return spell_out(printable(text), lambda character: font.get_char_index(ord(character)))


def _lines(text: str, width: int) -> list[str]:
    """Keep a name such as `path-ase` on one line, unless some name is too long for that."""
    has_long_word = any(len(word) > width for word in text.split())
    return textwrap.wrap(text, width, break_on_hyphens=has_long_word) or [""]


def wrapped(labels: Sequence[str], width: int, most_lines: int = 3) -> list[str]:
    """Wrap labels that stand side by side. If they are too long, the words they share go first."""
    words = [drawable(label).split() for label in labels]
    if len(labels) > 1 and any(len(_lines(" ".join(some), width)) > most_lines for some in words):
        shared = set(words[0][1:]).intersection(*words)
        words = [
            [word for word in some if word not in shared] + ["…"] * bool(shared) for some in words
        ]
    found = [_lines(" ".join(some), width) for some in words]
    # What tells options apart comes last, so it is the middle that is cut.
    return [
        "\n".join(lines if len(lines) <= 2 * most_lines else [lines[0], "…", *lines[-most_lines:]])
        for lines in found
    ]
