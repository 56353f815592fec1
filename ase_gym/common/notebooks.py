"""Showing an object in a notebook as `print` would show it."""

import html
from typing import Any


class ShownAsText:
    """A notebook shows the object's `str`, and not the `repr` of all its fields."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(str(self))}</pre>'
