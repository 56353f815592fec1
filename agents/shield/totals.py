"""What has happened under a shield, summed over all copies. No proof rests on it."""

from dataclasses import asdict, dataclass, fields
from typing import Any


@dataclass(slots=True)
class Totals:
    """The counts that `stats` shows."""

    steps: int = 0
    episodes: int = 0
    replaced: int = 0
    practised: int = 0
    stops: int = 0
    violations: int = 0
    redraws: int = 0
    replayed: int = 0

    def as_dict(self) -> dict[str, int]:
        return {name: int(count) for name, count in asdict(self).items()}

    def restore(self, saved: dict[str, Any]) -> None:
        """Files before format version 3 hold none."""
        for field in fields(self):
            setattr(self, field.name, int(saved.get(field.name, 0)))
