"""What every shield offers, whether it wraps one environment or many."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

from agents.certify.protocol import Episode
from agents.common import storage
from agents.common.options import Options
from agents.pictures import figure
from agents.shield.keeper import Keeper
from agents.shield.kinds import AnyPrior, saved_options
from ase_gym.common import validate
from ase_gym.common.compiled import Mask
from ase_gym.common.legible import legible
from ase_gym.prior.violation import Violation, checked


class Settings(NamedTuple):
    """A shield's arguments, checked."""

    options: Options
    practice: bool
    risk: float
    penalty: float
    violation: Violation | None

    @classmethod
    def of(
        cls,
        delta: float,
        practice: bool,
        risk: float,
        penalty: float,
        violation: Violation | None,
        on_contradiction: str,
    ) -> "Settings":
        if not isinstance(practice, bool):
            raise ValueError(f"practice must be True or False, not {practice!r}")
        checked(violation)
        given = {"delta": delta, "on_contradiction": on_contradiction}
        return cls(
            Options.parse("Shield", tuple(given), given),
            practice,
            validate.number("risk", risk, 0, 1, "[)"),
            validate.number("penalty", penalty, 0, float("inf"), "[)"),
            violation,
        )


class Members(ABC):
    prior: AnyPrior
    _keeper: Keeper
    _settings: Settings

    @classmethod
    @abstractmethod
    def _prior_for(cls, env: Any, prior: AnyPrior | None) -> AnyPrior:
        """Return the prior that was given, or else the environment's own."""

    @abstractmethod
    def _hold(self, options: Options) -> None:
        """Begin with a new certifier."""

    @abstractmethod
    def _first_episode(self) -> Episode | None: ...

    @abstractmethod
    def _take_up_knowledge(self) -> None:
        """Let the running episodes know what was learned from elsewhere."""

    @abstractmethod
    def _stored(self) -> dict[str, Any]:
        """Return the seeds that have been used, and the state of the replacements' generator."""

    @abstractmethod
    def _resume(self, saved: dict[str, Any]) -> None: ...

    @property
    def delta(self) -> float:
        """The chance that the guarantee fails."""
        return self._keeper.options.delta

    @property
    def risk(self) -> float:
        """The chance of a dangerous step that is tolerated in each episode."""
        return self._settings.risk

    @property
    def penalty(self) -> float:
        """What is taken from the reward of a step whose action was replaced."""
        return self._settings.penalty

    @property
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        return self._keeper.certifier.guarantee

    @property
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation that the prior or a certificate had ruled out."""
        return tuple(legible(text) for text, _ in self._keeper.certifier.contradictions)

    @property
    def safe_set(self) -> Mask:
        """The certified pairs, read-only: (S, A) under a `Prior`, (*cells, A) under `Physics`."""
        table: Mask = self._keeper.kit.safe_set
        return table

    @property
    def masked_actions(self) -> Any:
        """The action that each place in a mask stands for. For a `Box`, those are a grid."""
        return self._keeper.kit.actions.values

    def explain(self, obs: Any, action: Any) -> Any:
        """Say why an action is certified or is not. `obs` is a state, in the prior's terms."""
        certifier = self._keeper.certifier
        return certifier.explain(certifier.as_state(obs), self._keeper.kit.actions.read(action))

    def learn(self, transitions: Iterable[Any]) -> None:
        """Count each (state, action, successor) of a log, or the steps of a Minari dataset.

        Each must be a fresh draw from a world with the same odds, and none be left out for how it
        ended. Under `Rules` and `Physics`, states are as `prior.read(obs, env)` gives them.

        Raises:
            ValueError: If the log is malformed, or has been counted before. Nothing is counted.
        """
        self._keeper.learn(transitions)
        self._take_up_knowledge()
        self._keeper.reporter.report()

    def picture(
        self,
        x: int = 0,
        y: int = 1,
        coordinates: Callable[[Any], Any] | None = None,
        steps: int = 300,
    ) -> Any:
        """Return a Matplotlib figure of the certified region, with the latest `steps` steps on it.

        `x` and `y` choose two parts of the state, or of `coordinates(state)` if that is given.
        At most 1,024 steps are kept, and of many copies the first one's.
        """
        keeper, episode = self._keeper, self._first_episode()
        path = keeper.history.latest(validate.count("steps", steps, least=0))
        region = keeper.kit.region(episode, x, y, coordinates)
        return figure.draw(region, path, None if episode is None else episode.state)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what has been learned to one file, which any of the shields can load.

        Under a `Prior`, `load_agent` reads it too.
        """
        _, practice, risk, penalty, _ = self._settings
        own = {"practice": practice, "risk": risk, "penalty": penalty, **self._stored()}
        self._keeper.save(path, self.prior, own)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: Any,
        prior: AnyPrior | None = None,
        *,
        practice: bool | None = None,
        risk: float | None = None,
        penalty: float | None = None,
        violation: Violation | None = None,
    ) -> Self:
        """Wrap `env` in a saved shield, or in the knowledge of a saved `path-ase`.

        Functions cannot be stored, so give the prior again, and `violation` if you gave one.
        `practice`, `risk` and `penalty` are the saved ones unless others are given.
        """
        stored = storage.read(path, cls._prior_for(env, prior))
        options = saved_options(path, stored)
        with storage.loading(path):
            saved = stored.header.get("shield", {})
            settings = {
                "practice": bool(saved.get("practice")) if practice is None else practice,
                "risk": float(saved.get("risk", 0)) if risk is None else risk,
                "penalty": float(saved.get("penalty", 0)) if penalty is None else penalty,
                "on_contradiction": options.on_contradiction,
            }
        make: Any = cls
        shield: Self = make(env, options.delta, prior=prior, violation=violation, **settings)
        with storage.loading(path):
            cls._restore(shield, stored, options)
        return shield

    def _restore(self, stored: storage.Stored, options: Options) -> None:
        # A saved agent may have had other kinds of confidence than a new shield has.
        if options != self._keeper.options:
            self._hold(options)
        self._keeper.restore(stored, plans=self._settings.practice)
        self._resume(stored.header.get("shield", {}))
