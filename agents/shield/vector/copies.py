"""The copies behind a vector env of any library, and what each reset and step did to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from agents.shield.adapters.base import AbsentEnv, PriorAdapter
from agents.shield.core import ShieldCore
from agents.shield.inspection import Survey
from ase_gym.common.compiled import Mask
from ase_gym.prior.reader import PresetUse
from ase_gym.prior.violation import Violation

# Such a function returns an observation for each copy. They are made only if they are needed.
Observations = Callable[[], Sequence[Any]]
MOVED = "the copies were moved without the shield; reset and step them only through the shield"
_ELSEWHERE = AbsentEnv(
    "the environment is in another process. Wrap each copy in agents.ReportState(env, prior) "
    "where it is made, or let `state` use the observation alone"
)


class Starts(NamedTuple):
    """The copies that have `started` an episode. The `states` are read only for those."""

    started: Mask
    states: Any


class Steps(NamedTuple):
    """The copies that have `stepped`. The other fields are read only for those.

    Attributes:
        violated: The verdict of a preset on harm, if it gives one.
    """

    stepped: Mask
    successors: Any
    fresh: Mask
    violated: Mask | None


class Copies(ABC):
    """The copies behind a vector env, as far as a shield must watch them.

    Attributes:
        core: It is set once it is built, and is told of draws, settings and changed actions.
        resets_one: Whether one copy can be reset, and the others left as they are.
    """

    core: ShieldCore
    resets_one = True

    def __init__(self, size: int) -> None:
        self.size = size

    @abstractmethod
    def priors(self, make: Callable[[Any], Any] | None) -> list[Any]:
        """Return the prior that `make` makes of each copy, or else the copy's own."""

    @abstractmethod
    def surveys(self) -> list[Survey]:
        """Return one for each copy, or one for all."""

    @abstractmethod
    def attach(
        self, adapter: PriorAdapter, priors: list[Any], violation: Violation | None
    ) -> list[PresetUse]:
        """Begin to watch the copies. Return what each survey's copies take from a preset."""

    @abstractmethod
    def detach(self) -> None:
        """Take back all that `attach` has done to the copies."""

    @abstractmethod
    def read_settings(self, everywhere: bool) -> None:
        """Tell the core of changed settings: only in this process, unless `everywhere`."""

    @abstractmethod
    def forget_settings(self) -> None:
        """Have the settings told again, by the next full reset at the latest."""

    @abstractmethod
    def before_reset(self, chosen: Mask) -> None: ...

    @abstractmethod
    def after_reset(self, chosen: Mask, seeds: Sequence[int | None], shown: Observations) -> Starts:
        """Return the copies that really were reset."""

    @abstractmethod
    def before_step(self) -> None:
        """Raise if the copies are known to have been moved since the last call."""

    @abstractmethod
    def after_step(
        self, actions: Any, resetting: Mask, shown: Observations, finals: dict[int, Any]
    ) -> tuple[Steps, Starts]:
        """`resetting` had ended before. `finals` are the last observations of those reset now."""

    @abstractmethod
    def stop(self, stops: Mask, resets_next: bool) -> dict[int, dict[str, Any]]:
        """Return what wrappers add to each stopped copy's info. Its next step may be a reset."""

    def allow_reset(self, chosen: Mask) -> None:  # noqa: B027
        """Some copies are about to be reset before their first step."""

    def record_draws(self) -> None:  # noqa: B027
        """Bring the ledger of draws up to date."""

    def _read(self, copy: int, obs: Any) -> Any:
        read = self.core.adapter.reader_of(self.core.priors[copy])
        return read(obs, _ELSEWHERE)
