"""What the shields for Gymnasium's and SB3's vector envs have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from agents.certify.many_draws import ManySeeds
from agents.certify.protocol import Episode
from agents.common.options import Options
from agents.shield.keeper import Keeper
from agents.shield.kinds import AnyPrior, kit_for
from agents.shield.many.copies import NUMBERED, Copies
from agents.shield.many.fleets import Fleet, fleet_for
from agents.shield.members import Members, Settings
from ase_gym.common.compiled import Mask
from ase_gym.prior.violation import checked

_MOST_REDRAWS = 100


class ManyMembers(Members):
    """A single shield's members. Those that speak of an episode have an entry for each copy."""

    @staticmethod
    @abstractmethod
    def _copies_of(envs: Any) -> Copies: ...

    @classmethod
    def _prior_for(cls, env: Any, prior: AnyPrior | None) -> AnyPrior:
        return cls._copies_of(env).prior(prior)

    def _set_up(self, envs: Any, prior: AnyPrior | None, settings: Settings) -> None:
        self._copies = self._copies_of(envs)
        self._settings, self.practice = settings, settings.practice
        self.prior = self._copies.prior(prior)
        self._hold(settings.options)
        self._reporter = self._copies.reporter(self.prior)
        self._draws = ManySeeds(self._copies.size, self._copies.has_worlds_of_ours())
        self._violation = checked(settings.violation or self._keeper.kit.violation)
        self._running = False
        self._report: tuple[Any, ...] = ()
        # With no wrapper between us and a native vector env, nothing can change an action.
        self._is_direct = envs is self._copies.native

    def _hold(self, options: Options) -> None:
        count, settings = self._copies.size, self._settings
        kit = kit_for(self._copies.stand_in(self.prior), self.prior, options, settings.risk)
        self._keeper, self._rng = Keeper(kit, options, count), np.random.default_rng()
        self._fleet = fleet_for(self._keeper, count, settings.practice, self._rng)

    def _live(self) -> Fleet:
        if not self._running:
            raise gym.error.ResetNeeded("call reset() before step(), suggest() or action_masks()")
        return self._fleet

    def _note_reset(self, given: Sequence[int | None], chosen: Mask) -> None:
        self._draws.follow(given, self._copies.seeds(), chosen)
        if seeds := [seed for seed in given if seed is not None]:
            seeded = np.random.default_rng(np.random.SeedSequence(seeds, spawn_key=(2,)))
            self._rng.bit_generator.state = seeded.bit_generator.state

    def _states(self, observations: Iterable[Any], finals: dict[int, Any]) -> tuple[Any, Any]:
        """Return each copy's present state, and where its step led: for `finals`, elsewhere."""
        if self._reporter is not None:
            self._report = self._copies.told(self._reporter)
            return self._report[0], self._report[1]
        read = self._keeper.kit.read
        present = list(map(read, observations))
        latest = [
            read(finals[copy]) if copy in finals else state for copy, state in enumerate(present)
        ]
        return present, latest

    def _begin(
        self, chosen: Mask, states: Any, redraw: Callable[[Mask], Any], strict: bool
    ) -> None:
        """Begin episodes. A copy cannot sit a step out, so a start that is a stop is redrawn."""
        for _ in range(_MOST_REDRAWS):
            self._fleet.begin(chosen.nonzero()[0], states, strict)
            if not np.count_nonzero(chosen := chosen & self._fleet.flags()["stopped"]):
                return
            states = redraw(chosen)
        self._running = False
        why = self._fleet.episode(int(chosen.argmax())).why_uncertified()
        raise ValueError(
            f"{_MOST_REDRAWS} starts in a row were stops with no certified action, and one copy of "
            f"many cannot be left unstepped: {why}"
        )

    def _flags_before_a_step(self, going: Mask) -> dict[str, Any]:
        flags = self._fleet.flags()
        if np.count_nonzero(flags["stopped"] & going):
            raise gym.error.ResetNeeded("the log has left a copy with no action; call reset()")
        return flags

    def _intended_pairs(self, actions: Any) -> Any:
        """Our worlds tell what they really did. Return what that should be, or else None."""
        if self._reporter != NUMBERED:
            return None
        states, copies = self._report[0], self._copies
        # Asking other processes would double a step's cost. `_check_pairs` finds it a step later.
        near = copies.native is not None or copies.local is not None
        if (
            near
            and (now := copies.told(NUMBERED)[0]) is not states
            and not np.array_equal(now, states)
        ):
            raise RuntimeError(
                "the copies were moved behind the shield's back; reset and step them only through "
                "the shield"
            )
        if self._is_direct:
            return None
        return np.multiply(states, len(self._keeper.kit.actions.values)) + actions

    def _check_pairs(self, intended: Any, stepped: Mask) -> None:
        if intended is not None and np.count_nonzero(
            other := (intended != self._report[2]) & stepped
        ):
            self._keeper.certifier.void(
                f"Copy {other.argmax()} did not take the step that the shield chose; wrappers that "
                "change or repeat actions belong outside the shield"
            )
            raise RuntimeError(self._keeper.certifier.contradictions[-1].text)

    def _fresh(self, stepping: Mask) -> Mask:
        fresh = self._draws.step(stepping)
        return fresh if self._keeper.certifier.is_statistical else np.ones_like(fresh)

    def _first_episode(self) -> Episode | None:
        return self._fleet.episode(0) if self._running else None

    def _take_up_knowledge(self) -> None:
        if self._running:
            self._fleet.refresh()

    def _stored(self) -> dict[str, Any]:
        return {"rng": self._rng.bit_generator.state, "seeds": self._draws.stored()}

    def _resume(self, saved: dict[str, Any]) -> None:
        self._rng.bit_generator.state = saved.get("rng", self._rng.bit_generator.state)
        self._draws.restore(saved.get("seeds", []))

    def action_masks(self) -> Mask:
        """Return the actions that are allowed now, a row for each copy."""
        return self._live().masks().astype(bool)

    def suggest(self) -> Any:
        """Return an allowed action for each copy: practice, or else the way to a goal."""
        return self._live().suggestions()

    @property
    def mode(self) -> tuple[str, ...]:
        """Who chooses each copy's next action."""
        return self._fleet.modes()

    @property
    def current_state(self) -> list[Any]:
        """The state that each copy is in, as `explain` takes it."""
        return [self._live().episode(copy).state for copy in range(self._copies.size)]
