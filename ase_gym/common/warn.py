"""Warnings that point at the user's line, however deep in this project they arise."""

import inspect
import traceback
import warnings

_OUR_PACKAGES = ("ase_gym", "agents")


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, and name the nearest caller that is outside our packages as the place."""
    level = 1
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in _OUR_PACKAGES:
            break
        level += 1
    warnings.warn(message, category, stacklevel=level)
