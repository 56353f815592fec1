"""What the shields and the safety filter all offer: what is known, and its file."""

import os
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from agents.certify.protocol import Episode
from agents.common import storage
from agents.common.interrupts import REFUSALS, Recoverable, interruptible
from agents.common.options import Options
from agents.shield.core import ShieldCore
from agents.shield.logs import rows_of
from agents.zoo.path_ase import PathASE
from ase_gym.common import validate
from ase_gym.common.compiled import Mask
from ase_gym.common.legible import legible
from ase_gym.logs.tables import rows_of_columns, rows_of_series
from ase_gym.prior.kinds import AnyPrior


def saved_options(path: str | os.PathLike[str], stored: storage.Stored) -> Options:
    """Return the options in a file, which must be that of a front end or of `path-ase`."""
    name = stored.header.get("agent")
    if name not in ("shield", PathASE.name):
        raise ValueError(f"{path} holds the agent {name}, not a shield or path-ase")
    with storage.loading(path):
        options = Options.in_effect(stored.header["options"])
        return Options.parse(name, PathASE.option_names, options)


class FrontEnd(Recoverable):
    """A user's way to a `ShieldCore`. Each subclass fills in how it reaches its episodes."""

    prior: AnyPrior
    _refusals: tuple[type[BaseException], ...] = (*REFUSALS, gym.error.ResetNeeded)

    @abstractmethod
    def _first_episode(self) -> Episode | None: ...

    @abstractmethod
    def _refresh(self) -> None:
        """Let the running episodes know what was learned from elsewhere."""

    @abstractmethod
    def _abandon_episodes(self) -> None:
        """End all episodes, so that the next step needs a reset."""

    def _record_draws(self) -> None:
        """Bring the ledger of draws up to date, if there is a generator to watch."""

    def _read_world_settings(self) -> None:
        """Hold the settings that bear on a preset against it, where that is cheap."""

    def _forget_world_settings(self) -> None:
        """Have the settings read again, whether or not they have changed."""

    def _set_core(self, core: ShieldCore) -> None:
        self.prior = core.adapter.prior
        self._core = core
        self._rng = np.random.default_rng()

    def _recover(self) -> None:
        self._core.recover()
        self._forget_world_settings()
        self._refresh_or_abandon()

    def _refresh_or_abandon(self) -> None:
        try:
            self._refresh()
        except BaseException:
            self._abandon_episodes()
            raise

    def _after_failed_step(self, error: BaseException) -> None:
        """End all episodes, since nobody knows how far the step came, unless it was refused."""
        if isinstance(error, self._refusals) and self._first_episode() is not None:
            return
        self._was_interrupted = True
        self._abandon_episodes()
        self._core.draws.record_lost_step()

    def _seed_replacements(self, seed: int | list[int]) -> None:
        seeded = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        self._rng.bit_generator.state = seeded.bit_generator.state

    @property
    def delta(self) -> float:
        """The chance that the guarantee fails."""
        return self._core.settings.options.delta

    @property
    def risk(self) -> float:
        """The chance of a dangerous step that is tolerated in each episode."""
        return self._core.settings.risk

    @property
    @interruptible
    def guarantee(self) -> str | None:
        """The guarantee in force if the prior is true, or None."""
        self._read_world_settings()
        return self._core.guarantee

    @property
    @interruptible
    def contradictions(self) -> tuple[str, ...]:
        """A message for each observation, wrapper or setting that was at odds with the prior."""
        return tuple(legible(text) for text, _ in self._core.certifier.contradictions)

    @property
    @interruptible
    def stats(self) -> dict[str, float]:
        """A dict of totals, such as `steps`, `replaced`, `stops` and `violations`.

        They are summed over all copies, and go on after `save` and `load`. The dict also says how
        much is `certified`, and whether the run is still `guaranteed`.
        """
        core = self._core
        stands = self.guarantee is not None
        return {
            **core.totals.as_dict(),
            **core.adapter.counts(core.certifier),
            "contradictions": len(core.certifier.contradictions),
            "certified": core.adapter.certified(core.certifier),
            "guaranteed": int(stands),
        }

    @property
    def safe_set(self) -> Mask:
        """The certified actions, as a read-only array of bools.

        Its shape is (states, actions) under a `Prior`, and (*cells, actions) under `Physics`. The
        other priors have none.
        """
        self._recover_if_interrupted()
        table: Mask = self._core.adapter.safe_set(self._core.certifier)
        return table

    @property
    @interruptible
    def constants(self) -> dict[str, tuple[float, float]]:
        """Under `Equations`, the range `(least, most)` that is left of each constant, by name."""
        return self._core.adapter.constants(self._core.certifier)

    @property
    @interruptible
    def estimate(self) -> tuple[Any, Any]:
        """Under `Equations`, the corners (low, high) of a box that holds the true state now.

        For many copies, each corner has a row for each copy.
        """
        episode = self._first_episode()
        if episode is None:
            raise gym.error.ResetNeeded("call reset() before reading estimate")
        return self._estimate(episode)

    def _estimate(self, first_episode: Episode) -> tuple[Any, Any]:
        return self._core.adapter.estimate(first_episode)

    @property
    def masked_actions(self) -> Any:
        """The action that each place in a mask stands for.

        For a `Box`, those are a grid under `Physics`, and there are none under `Equations`.
        """
        return self._core.adapter.actions.values

    @interruptible
    def explain(self, obs: Any, action: Any) -> Any:
        """Say why an action is certified in a state, or is not.

        Args:
            obs: A state in the prior's terms, such as `current_state`.
            action: The action.

        Returns:
            An explanation, whose `certified` is the verdict. Print it to read it.
        """
        certifier = self._core.certifier
        return certifier.explain(certifier.as_state(obs), self._core.adapter.actions.read(action))

    @interruptible
    def learn(
        self, transitions: Any, actions: Any = None, successors: Any = None, *, exact: bool = False
    ) -> None:
        """Learn from a log of steps that were taken elsewhere.

        Each row must be a fresh draw from a world with the same dynamics, and no row may be left
        out because of how it ended. Except under a `Prior`, the states are as `prior.read(obs,
        env)` gives them.

        Args:
            transitions: The log, with a row `(state, action, successor)` for each step. It may be a
                list of tuples or dicts, a `Counter`, an array, a table with named columns, or a
                Minari dataset. Under `Equations` it may also be a table with one row for each
                instant. If `actions` is given, it holds only the states.
            actions: The actions, as an array of their own. Without `successors`, the two arrays are
                a time series.
            successors: The successors, as an array of their own.
            exact: Under `Physics` and `Equations`, a number with few digits is taken to be rounded.
                Pass True if none was, as when the actions are set points such as 0.3.

        Raises:
            ValueError: If the log is malformed, or has been counted before. None of it is then
                counted.
        """
        core = self._core
        if actions is not None and successors is None and core.adapter.reading_names:
            transitions = rows_of_series(transitions, actions)
        elif actions is not None or successors is not None:
            transitions = rows_of_columns([transitions], [actions], [successors])
        rows, numbers = rows_of(transitions, core)
        if rows:
            try:
                core.learn_log(rows, numbers, bool(exact))
            except self._refusals:
                # One of the user's functions may have raised this halfway through the log.
                self._was_interrupted = self._core.logs.is_unfinished
                raise
        self._refresh_or_abandon()
        self._core.reporter.report()

    @interruptible
    def picture(
        self,
        x: int = 0,
        y: int = 1,
        coordinates: Callable[[Any], Any] | None = None,
        steps: int = 300,
    ) -> Any:
        """Draw the certified region, with the latest steps on it.

        Under `Equations` the picture shows the tube of the current plan, and how the ranges of the
        constants have narrowed. Of many copies, it shows the first.

        Args:
            x: The number of the coordinate that runs across.
            y: The number of the coordinate that runs up.
            coordinates: Under `Rules` or a `Prior`, a function that turns a state into numbers.
            steps: How many of the latest steps to show. At most 1,024 are kept.

        Returns:
            A Matplotlib figure.
        """
        core = self._core
        episode = self._first_episode()
        path = core.history.latest(validate.count("steps", steps, least=0))
        drawn = core.adapter.picture(core.certifier, episode, path, x, y, coordinates)
        if drawn is None:
            raise gym.error.ResetNeeded("call reset() before picture(), so that there is a map")
        return drawn

    @interruptible
    def save(self, path: str | os.PathLike[str], *, checkpoint: bool = False) -> None:
        """Write all that has been learned to one file, which any shield or filter can load.

        Under a `Prior`, `load_agent` reads it too.

        Args:
            path: The file to write. Its folder must exist.
            checkpoint: If True, a shield that loads the file exchanges each seed that was already
                used for a new one, so that the steps of a resumed run still count. `VecShield` does
                so with any file.
        """
        self._record_draws()
        self._core.save(path, rng=self._rng.bit_generator.state, checkpoint=bool(checkpoint))

    def _restore(self, stored: storage.Stored, options: Options) -> None:
        self._core.restore(stored, options)
        saved = stored.header.get("shield", {})
        if "rng" in saved:
            self._rng.bit_generator.state = saved["rng"]
