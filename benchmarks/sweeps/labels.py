"""Users' words, made safe for messages, file names and spreadsheets."""

import hashlib
import json
import re
from typing import Any


def digest(data: Any, length: int) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:length]


def slug(label: str) -> str:
    """Return a short, portable name. The hash keeps apart labels that would look alike."""
    plain = re.sub(r"[^A-Za-z0-9]+", "-", label).strip("-")[:40].strip("-")
    return f"{plain or 'label'}-{digest(label, 6)}"


def cell_text(label: str) -> str:
    """Keep a spreadsheet from reading a label as a formula, a number or a date."""
    return f"'{label}" if re.match(r"[\t\r]|\s*[=+\-@]|[\d\s.,:/%eE+-]*\d[\s%]*$", label) else label


def printable(label: str) -> str:
    """Keep control characters out of terminals and pictures."""
    return "".join(character if character.isprintable() else " " for character in label)
