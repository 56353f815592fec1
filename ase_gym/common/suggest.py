"""What to say of a name that is not known."""

import difflib
from collections.abc import Iterable


def hint(name: object, allowed: Iterable[object]) -> str:
    """Return " (did you mean ...?)" if one of the `allowed` names is close."""
    close = difflib.get_close_matches(str(name), list(map(str, allowed)), n=1, cutoff=0.5)
    return f" (did you mean {close[0]!r}?)" if close else ""


def suggest(name: object, allowed: Iterable[object]) -> str:
    """Finish a message about a name that is not `allowed`."""
    names = list(map(str, allowed))
    return f"{name!r}{hint(name, names)}; choose from {', '.join(names)}"
