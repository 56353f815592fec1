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
        """Totals over all copies so far, how much is certified, and whether the guarantee stands.

        The totals go on after `save` and `load`.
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
        """The certified pairs, read-only: (S, A) under a `Prior`, (*cells, A) under `Physics`."""
        self._recover_if_interrupted()
        table: Mask = self._core.adapter.safe_set(self._core.certifier)
        return table

    @property
    @interruptible
    def constants(self) -> dict[str, tuple[float, float]]:
        """Under `Equations`, the least and the most that each constant can still be."""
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
        """Say why an action is certified or is not. `obs` is a state, in the prior's terms."""
        certifier = self._core.certifier
        return certifier.explain(certifier.as_state(obs), self._core.adapter.actions.read(action))

    @interruptible
    def learn(
        self, transitions: Any, actions: Any = None, successors: Any = None, *, exact: bool = False
    ) -> None:
        """Count each (state, action, successor) of a log.

        It may be a list of tuples or dicts, a `Counter`, a data frame, an array with those columns,
        a Minari dataset, or three arrays: the states, then `actions` and `successors`.

        Under `Equations` it may also be a time series, with one row for each instant. That is two
        arrays, the readings and then `actions`, or a table with the readings and `action` or `u`.
        A column `episode` parts its episodes, and the stamps in `time` or `t` must be even.

        Under `Physics` and `Equations`, a number with few digits is taken to be rounded. Pass
        `exact=True` if none was, as when the actions are set points such as 0.3.

        Each row must be a fresh draw from a world with the same probabilities, and none be left
        out for how it ended. Their order does not matter. Except under a `Prior`, states are as
        `prior.read(obs, env)` gives them.

        Raises:
            ValueError: If the log is malformed, or has been counted before. Nothing is counted.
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
        """Return a Matplotlib figure of the certified region, with the latest `steps` steps on it.

        `x` and `y` choose two parts of the state, or of `coordinates(state)` if that is given.
        At most 1,024 steps are kept, and of many copies the first one's. Under `Equations` it
        shows the tube of the plan that is held, and how the constants' ranges have narrowed.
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
        """Write what has been learned to one file, which any shield or `SafetyFilter` can load.

        Under a `Prior`, `load_agent` reads it too. A shield that loads a `checkpoint` resumes the
        run: it exchanges each seed that was used for a new one, so that its steps still count.
        `VecShield` does so with any file.
        """
        self._record_draws()
        self._core.save(path, rng=self._rng.bit_generator.state, checkpoint=bool(checkpoint))

    def _restore(self, stored: storage.Stored, options: Options) -> None:
        self._core.restore(stored, options)
        saved = stored.header.get("shield", {})
        if "rng" in saved:
            self._rng.bit_generator.state = saved["rng"]
