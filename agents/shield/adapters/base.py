"""All that the shield needs to know about one kind of prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from agents.certify.protocol import Certifier
from agents.common.options import Options
from agents.common.storage import Stored
from agents.pictures import figure
from agents.pictures.regions import Region
from agents.planning.protocol import ShieldPlanner
from agents.shield.actions import Actions
from ase_gym.prior import most_successors
from ase_gym.prior.violation import Violation


class Spaces(NamedTuple):
    """One environment, as far as an adapter needs it.

    Attributes:
        world: For one of our worlds, which number their states, its account of those states.
        violation: The user's test of harm, if the shield was given one.
    """

    observation: Any
    action: Any
    time_limit: int | None
    world: Any
    violation: Violation | None = None


class AbsentEnv:
    """Stands where a prior's `state` would be given an environment that is not at hand."""

    def __init__(self, why: str) -> None:
        self._why = why
        self.unwrapped = self

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"it asks for env.{name}, but {vars(self).get('_why')}")


_RECORDED = AbsentEnv(
    "a dataset holds only observations. Let `state` use the observation alone, or make the "
    "(state, action, successor) yourself"
)


class PriorAdapter(ABC):
    """How to read an environment for a prior, and its certifier, planner and picture.

    Attributes:
        is_tabular: Whether states are numbers, and what is allowed depends on the state alone.
            An episode then has no budget to lose, and may go on past its end, or through a load.
        describes_any_wrapper: Whether it can allow for wrappers that repeat or delay actions.
        keeps_verdicts: Whether an action that an episode has allowed stays good after `refresh`.
        has_backup: Whether there is a backup that can act alone after a contradiction.
    """

    is_tabular: ClassVar[bool] = False
    describes_any_wrapper: ClassVar[bool] = False
    keeps_verdicts: ClassVar[bool] = True
    has_backup: ClassVar[bool] = False
    actions: Actions

    def __init__(self, prior: Any, spaces: Spaces, risk: float) -> None:
        self.prior = prior
        self.spaces = spaces
        self._risk = risk

    @property
    def is_statistical(self) -> bool:
        """Whether its proof rests on counts, and so on fresh draws."""
        tau = getattr(self.prior, "tau", 1.0)
        return tau is None or most_successors(tau) > 1

    @property
    def numbers_states(self) -> bool:
        """Whether a state is one integer."""
        is_observed = getattr(self.prior, "state", None) is None
        space = self.spaces.observation
        is_discrete = hasattr(space, "start") and space.shape == ()
        return self.is_tabular or (is_observed and is_discrete)

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """The names of the parts of a state, if the prior has any."""
        return tuple(getattr(self.prior, "names", ()))

    @property
    def learns_from_stretches(self) -> bool:
        """Whether the order of a log's rows matters."""
        return bool(getattr(self.prior, "is_estimated", False))

    @property
    def reading_names(self) -> tuple[str, ...]:
        """A name for each reading, as in `LogLayout`. There are none unless a series will do."""
        return ()

    def _refuse_risk(self, what: str) -> None:
        if self._risk:
            raise ValueError(
                f"risk={self._risk} needs Rules: {what} bounds no probabilities, and promises no "
                "dangerous step at all. Leave `risk` out, or describe the world with ase_gym.Rules"
            )

    def read(self, obs: Any, env: Any) -> Any:
        """Return the state, after a reset or a step."""
        return self.prior.read(obs, env)

    def reader_of(self, prior: Any) -> Callable[[Any, Any], Any]:
        """Return the function that reads a state for a copy with this `prior`."""
        return self.read if self.is_tabular else prior.read

    def read_logged(self, obs: Any) -> Any:
        """Return the state that a recorded observation shows."""
        return self.read(obs, _RECORDED)

    @abstractmethod
    def certifier(self, options: Options) -> Certifier: ...

    @abstractmethod
    def planner(self, certifier: Any, copies: int) -> ShieldPlanner: ...

    @abstractmethod
    def safe_set(self, certifier: Any) -> Any: ...

    def certified(self, certifier: Any) -> float:
        """Return how much is certified, from 0 to 1."""
        table = self.safe_set(certifier)
        return float(np.count_nonzero(table) / table.size)

    def counts(self, certifier: Any) -> dict[str, int]:
        """Return the totals that only this kind of prior has."""
        return {}

    def region(
        self, certifier: Any, episode: Any, x: int, y: int, coordinates: Any
    ) -> Region | None:
        """Return the certified region for `picture`, if there is one yet."""
        return None

    def picture(
        self, certifier: Any, episode: Any, path: Any, x: int, y: int, coordinates: Any
    ) -> Any:
        """Return a figure, or None if that needs an episode and there is none."""
        region = self.region(certifier, episode, x, y, coordinates)
        if region is None:
            return None
        return figure.draw(region, path, None if episode is None else episode.state)

    def check_functions(self, certifier: Any, start: Any, variant: int, tapes: Any) -> None:  # noqa: B027
        """Hold the traces that a copy has made beside itself against the certifier's."""

    def constants(self, certifier: Any) -> dict[str, tuple[float, float]]:
        """Return the range of each constant. Only `Equations` have any."""
        return {}

    def estimate(self, episode: Any) -> tuple[Any, Any]:
        raise AttributeError("only a shield under Equations has an estimate of the state")

    def advice_on_log(self, certifier: Any, rows: Any, numbers: Any, exact: bool) -> str:
        """Say what would explain a log that has contradicted the prior, if that can be told."""
        return ""

    def stored(self, options: Options) -> Stored:
        """Return what a file needs, besides the certifier's part, to be read as this kind."""
        settings = {"delta": options.delta, "on_contradiction": options.on_contradiction}
        return Stored({"agent": "shield", "options": settings}, {})
