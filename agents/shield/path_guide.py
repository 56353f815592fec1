"""The shield's planner under a `Prior`: `path-ase`, and when it should have the controls."""

from agents.certify.analogies.certifier import PriorCertifier
from agents.certify.protocol import Episode
from agents.common.storage import Stored
from agents.shield.kit import Step
from agents.zoo.path_ase import PathASE

# After practice the new way is walked once, unless this many time limits come first.
_SHOWING_EPISODES = 2


class PathGuide:
    """Takes over while a better way awaits practice, and then to walk that way once."""

    def __init__(self, certifier: PriorCertifier, copies: int) -> None:
        self._executor = PathASE.navigator_for(certifier)
        self._executor.copies = copies
        self._n_actions = certifier.prior.n_actions
        self._episodes_to_show = self._steps_to_show = 0

    def advise(self, episode: Episode, copy: int) -> tuple[int, bool]:
        executor = self._executor
        executor.prepare(episode.state, rescued=True)
        showing = executor.arrives and self._episodes_to_show > 0 and self._steps_to_show > 0
        return executor.policy.item(episode.state), executor.is_practising or showing

    def note(self, step: Step) -> None:
        executor, pair = self._executor, step.state * self._n_actions + step.action
        was_practising, ended = executor.is_practising, step.terminated or step.truncated
        executor.note(pair, step.successor, ended, step.fresh, step.changed, leads=not step.copy)
        if was_practising and step.changed:
            self._episodes_to_show = _SHOWING_EPISODES
            self._steps_to_show = _SHOWING_EPISODES * executor.longest_try
        elif not was_practising and self._episodes_to_show:
            self._steps_to_show -= 1
            if ended and not step.copy:
                self._episodes_to_show = self._episodes_to_show - 1 if step.truncated else 0

    def note_log(self) -> None:
        self._executor.react()

    def stored(self) -> Stored:
        header, arrays = self._executor.stored()
        return Stored({**header, "showing": [self._episodes_to_show, self._steps_to_show]}, arrays)

    def restore(self, stored: Stored) -> None:
        if "policy" not in stored.arrays:
            return
        self._executor.restore(stored)
        # Version 1 kept only the episodes, and among the shield's own settings.
        episodes = stored.header.get("shield", {}).get("showing", 0)
        steps = _SHOWING_EPISODES * self._executor.longest_try
        showing = stored.header.get("showing", [episodes, steps])
        self._episodes_to_show, self._steps_to_show = map(int, showing)
