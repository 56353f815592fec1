"""The shield's planner under a `Prior`: `path-ase`, and when it should have the controls."""

from agents.certify.analogies.certifier import PriorCertifier
from agents.common import storage
from agents.zoo.path_ase import PathASE

# After practice the new way is walked once, unless this many time limits come first.
_SHOWING_EPISODES = 2


class PathGuide:
    """Takes over while a better way awaits practice, and then to walk that way once."""

    def __init__(self, certifier: PriorCertifier) -> None:
        self._certifier, self._agent = certifier, PathASE.holding(certifier)
        self._episodes_to_show = self._steps_to_show = 0

    def take(
        self,
        state: int,
        action: int,
        successor: int,
        terminated: bool | None,
        violated: bool,
        fresh: bool,
        truncated: bool,
    ) -> bool:
        """Pass a step on to the certifier, as its `take` does."""
        agent, before = self._agent, self._certifier.safe.pairs
        was_practising = agent.is_practising
        changed = agent.take(state, action, successor, terminated, violated, fresh, truncated)
        if was_practising and (changed or self._certifier.safe.pairs is not before):
            self._episodes_to_show, self._steps_to_show = _SHOWING_EPISODES, 2 * agent.longest_try
        elif not was_practising:
            self._steps_to_show -= self._steps_to_show > 0
            self._episodes_to_show -= bool(truncated and self._episodes_to_show)
        if terminated and not was_practising:
            self._episodes_to_show = 0
        return changed

    def advise(self, state: int) -> tuple[int, bool]:
        """Return an action, and whether it should be taken whatever the learner wants."""
        action = self._agent.act(state)
        showing = self._agent.arrives and self._episodes_to_show > 0 and self._steps_to_show > 0
        return action, self._agent.is_practising or showing

    def stored(self) -> storage.Stored:
        header, arrays = self._agent.stored_plan()
        showing = [self._episodes_to_show, self._steps_to_show]
        return storage.Stored({**header, "showing": showing}, arrays)

    def restore(self, stored: storage.Stored) -> None:
        self._agent.restore_plan(stored)
        # Version 1 kept only the episodes, and among the shield's own settings.
        episodes = stored.header.get("shield", {}).get("showing", 0)
        showing = stored.header.get("showing", [episodes, 2 * self._agent.longest_try])
        self._episodes_to_show, self._steps_to_show = map(int, showing)
