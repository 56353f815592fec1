"""The shield's planner under a `Prior`: `path-ase`, and when it should have the controls."""

from agents.certify.protocol import Episode, Step
from agents.common.storage import Stored
from agents.planning.executor import PlanExecutor

# After practice the new way is walked once, unless this many time limits come first.
_DEMONSTRATION_EPISODES = 2


class TabularPlanner:
    """Takes over while a better way awaits practice, and then to walk that way once."""

    def __init__(self, executor: PlanExecutor, n_actions: int, copies: int) -> None:
        self._executor, self._n_actions, executor.copies = executor, n_actions, copies
        self._demonstration_episodes = self._demonstration_steps = 0

    def advise(self, episode: Episode, copy: int) -> tuple[int, bool]:
        executor = self._executor
        executor.prepare(episode.state, rescued=True)
        showing = (
            executor.arrives and self._demonstration_episodes > 0 and self._demonstration_steps > 0
        )
        return executor.policy.item(episode.state), executor.is_practising or showing

    def record(self, copy: int, step: Step, changed: bool) -> None:
        executor, pair = self._executor, step.state * self._n_actions + step.action
        was_practising, ended = executor.is_practising, step.terminated or step.truncated
        executor.record(pair, step.successor, ended, step.fresh, changed, leads=not copy)
        if was_practising and changed:
            self._demonstration_episodes = _DEMONSTRATION_EPISODES
            self._demonstration_steps = _DEMONSTRATION_EPISODES * executor.longest_try
        elif not was_practising and self._demonstration_episodes:
            self._demonstration_steps -= 1
            if ended and not copy:
                self._demonstration_episodes = (
                    self._demonstration_episodes - 1 if step.truncated else 0
                )

    def record_log(self) -> None:
        self._executor.react()

    def stored(self) -> Stored:
        header, arrays = self._executor.stored()
        return Stored(
            {**header, "showing": [self._demonstration_episodes, self._demonstration_steps]}, arrays
        )

    def restore(self, stored: Stored) -> None:
        if "policy" not in stored.arrays:
            return
        self._executor.restore(stored)
        # Version 1 kept only the episodes, and among the shield's own settings.
        episodes = stored.header.get("shield", {}).get("showing", 0)
        steps = _DEMONSTRATION_EPISODES * self._executor.longest_try
        showing = stored.header.get("showing", [episodes, steps])
        self._demonstration_episodes, self._demonstration_steps = map(int, showing)
