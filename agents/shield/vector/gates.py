"""An episode gate for each copy, behind one interface for all of them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from agents.certify.protocol import ActionMask, Episode
from agents.shield.core import ShieldCore
from agents.shield.gate import EpisodeGate
from agents.shield.gate_states import ENDED, PRACTICE, RESCUE, STOPPING
from ase_gym.common.compiled import Floats, Mask

# Such a function resets one copy again, and returns its state.
Redraws = Callable[[int], Any]


class Outcomes(NamedTuple):
    """What a step did in each copy. It is read only for those that have `stepped`."""

    stepped: Mask
    successors: Any
    terminated: Mask
    truncated: Mask
    violated: Mask
    fresh: Mask

    def tell(self, gate: EpisodeGate, episode: Episode, copy: int, successor: Any) -> None:
        """Have one copy's gate observe its step."""
        gate.observe(
            episode,
            successor,
            self.terminated.item(copy),
            self.truncated.item(copy),
            self.violated.item(copy),
            self.fresh.item(copy),
        )


class Gates(Protocol):
    """`EpisodeGate`'s methods, with an entry for each copy."""

    @property
    def ended(self) -> Mask: ...

    def start(
        self, chosen: Mask, states: Any, may_refuse: bool, redraw: Redraws | None
    ) -> None: ...

    def filter(self, actions: Any) -> tuple[Any, Mask, Floats | None]:
        """A copy whose episode has ended is about to be reset. It gets its safest action."""

    def observe(self, outcomes: Outcomes) -> Mask:
        """Return the copies whose episodes the shield stops."""

    def refresh(self) -> None: ...

    def abandon(self) -> None: ...

    def episode(self, copy: int) -> Episode: ...

    def suggestions(self) -> Any: ...

    def modes(self) -> tuple[str, ...]: ...

    def masks(self) -> ActionMask: ...

    def flags(self) -> dict[str, NDArray[Any]]:
        """Return `practising`, `rescuing` and `stopped` for the next step, and episodes' infos."""


class GateBatch:
    """`Gates` that are one plain `EpisodeGate` for each copy."""

    def __init__(self, core: ShieldCore, rng: np.random.Generator) -> None:
        self._core = core
        self._value = core.adapter.actions.value
        self._gates = [EpisodeGate(core, rng, copy) for copy in range(len(core.priors))]

    @property
    def ended(self) -> Mask:
        return np.array([gate.phase is ENDED for gate in self._gates])

    def episode(self, copy: int) -> Episode:
        episode = self._gates[copy].episode
        assert episode is not None
        return episode

    def start(self, chosen: Mask, states: Any, may_refuse: bool, redraw: Redraws | None) -> None:
        for copy in np.flatnonzero(chosen).tolist():
            redraw_copy = None if redraw is None else partial(redraw, copy)
            self._gates[copy].start(states[copy], may_refuse, redraw_copy)

    def filter(self, actions: Any) -> tuple[Any, Mask, Floats | None]:
        if len(actions) != len(self._gates):
            raise ValueError(
                f"there must be {len(self._gates)} actions, one for each copy, not {len(actions)}"
            )
        decisions = []
        for copy, (gate, action) in enumerate(zip(self._gates, actions, strict=True)):
            episode = self.episode(copy)
            if gate.phase is ENDED:
                value, _, _ = gate.filter(episode, self._value(episode.safest()))
                decisions.append((value, False, 0.0))
            else:
                decisions.append(gate.filter(episode, action))
        values, replaced, penalties = map(np.array, zip(*decisions, strict=True))
        return values, replaced, penalties if self._core.settings.penalty else None

    def observe(self, outcomes: Outcomes) -> Mask:
        for copy in np.flatnonzero(outcomes.stepped).tolist():
            outcomes.tell(self._gates[copy], self.episode(copy), copy, outcomes.successors[copy])
        # A copy must not act on a certificate that a later one's step has withdrawn.
        self.refresh()
        stops: Mask = outcomes.stepped & [gate.control is STOPPING for gate in self._gates]
        for copy in np.flatnonzero(stops).tolist():
            self._gates[copy].stop()
        return stops

    def refresh(self) -> None:
        for gate in self._gates:
            gate.refresh()

    def abandon(self) -> None:
        for gate in self._gates:
            gate.abandon()

    def suggestions(self) -> Any:
        gates = enumerate(self._gates)
        return np.array([self._value(gate.suggestion(self.episode(copy))) for copy, gate in gates])

    def modes(self) -> tuple[str, ...]:
        return tuple(gate.mode for gate in self._gates)

    def masks(self) -> ActionMask:
        return np.array([gate.mask for gate in self._gates])

    def flags(self) -> dict[str, NDArray[Any]]:
        infos = [self.episode(copy).info for copy in range(len(self._gates))]
        return {
            "practising": np.array([gate.control is PRACTICE for gate in self._gates]),
            "rescuing": np.array([gate.control is RESCUE for gate in self._gates]),
            "stopped": np.array([gate.control is STOPPING for gate in self._gates]),
            **{key: np.array([info[key] for info in infos]) for key in infos[0]},
        }
