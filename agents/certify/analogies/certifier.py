"""Samples in, safe actions out, under a `Prior`. Every action passes its gate.

What each contradiction withdraws:

- A successor outside the reach: the reach.
- A successor outside a known support, or more than 1/τ of them: the supports of all pairs that
  share it, until a full count of fresh samples; they keep the new successor.
- A pair of Z₀ leaves Z₀, directly or by analogy: that pair, and those that relied on it.
- α has no counterpart for a successor: the pairs outside Z₀ that lack one, for good.
- An episode ends at a state that is not terminal: that state.
- An episode goes on at a goal (only a shield can tell): that goal.
- A violation that the prior calls harmless: that pair, and the goal that it led to, if any.
- The agent's action was taken at a state where none is certified, such as another start: only the
  guarantee.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from agents.certify.analogies import surprises
from agents.certify.analogies.episode import TabularEpisode
from agents.certify.analogies.evidence import Evidence
from agents.certify.analogies.explain import Explanation, explain
from agents.certify.analogies.safe_set import SafeSet
from agents.certify.outliers import Outliers
from agents.certify.protocol import CERTIFIED, OVER, UNCERTIFIED, ActionMask, Status, Transition
from agents.common import storage
from agents.common.contradictions import Scope, stored_scopes, withdraws
from agents.common.options import Options
from ase_gym.common.compiled import Ints, Mask
from ase_gym.common.waits import waiting
from ase_gym.common.warn import warn_user
from ase_gym.prior import Prior

# Routine samples are counted in batches of at most this many.
_BATCH = 8192


def _check_arrays(arrays: storage.Arrays, prior: Prior) -> None:
    n_pairs = prior.danger.size
    transitions = arrays["transitions"]
    highest = n_pairs, prior.n_states, storage.HUGE
    expected = {
        "transitions": storage.Shape((len(transitions), 3), "i", 0, highest),
        "probation": storage.counts(n_pairs),
        "barred": storage.flags(n_pairs),
        "safe": storage.flags(n_pairs),
    }
    storage.check(arrays, expected)
    from_terminal = prior.terminal[transitions[:, 0] // prior.n_actions].any()
    if from_terminal or len(np.unique(transitions[:, :2], axis=0)) < len(transitions):
        raise ValueError("its array 'transitions' is damaged")


class _Observed(NamedTuple):
    """A step that may change a support or contradict the prior."""

    pair: int
    successor: int
    terminated: bool | None
    violated: bool


class TabularCertifier:
    """The evidence, and the safe set that it proves.

    Args:
        prior: What is known beforehand.
        options: The kind of confidence, and δ. With `replan_every`, the set grows on `refresh`.
        certifies: False for an unsafe agent, which wants only the evidence.
        outliers: If given, a surprise that is an outlier ends the guarantee but shrinks no set.

    Attributes:
        steps: The number of steps taken in.
    """

    def __init__(
        self,
        prior: Prior,
        options: Options,
        certifies: bool = True,
        outliers: Outliers | None = None,
    ) -> None:
        self._outliers = outliers
        self.prior = prior
        self.options = options
        self.certifies = certifies
        with waiting("sorting the prior's pairs by its analogy"):
            self.evidence = Evidence(prior, options)
        self.safe = SafeSet(self.evidence)
        self.contradictions = self.evidence.contradictions
        self.defers = False
        self.steps = 0
        self._is_set_outdated = False
        self._n_actions = prior.n_actions
        self._terminal: list[bool] = prior.terminal.tolist()
        self._table: Mask | None = None
        self._allowed: dict[int, tuple[ActionMask, Status]] = {}
        self._unfinished: _Observed | None = None

    def observe(
        self,
        state: int,
        action: int,
        successor: int,
        terminated: bool | None,
        violated: bool,
        fresh: bool,
    ) -> bool:
        """Learn from a step, and return whether a support changed or the prior was contradicted.

        `terminated` is None if it is not known. A step that is not `fresh` replays earlier draws.
        """
        evidence = self.evidence
        pair = state * self._n_actions + action
        number = evidence.routine.get((pair, successor))
        self.steps += 1
        as_foreseen = terminated is None or terminated == self._terminal[successor]
        if number is None or violated or not as_foreseen:
            self._unfinished = _Observed(pair, successor, terminated, violated)
            changed = self._learn(*self._unfinished, fresh)
            self._unfinished = None
            return changed
        if fresh:
            evidence.deferred.append(number)
            if len(evidence.deferred) >= _BATCH:
                evidence.catch_up()
        return False

    def observe_routine(
        self, states: Ints, actions: Ints, successors: Ints, terminated: Mask, among: Mask
    ) -> Mask:
        """Of many fresh and harmless steps, count those that can change no support.

        Only the steps `among` these are looked at. Return those that were counted.
        """
        counted: Mask = among & (terminated == self.prior.terminal.take(successors))
        self.evidence.count_routine(states * self._n_actions + actions, successors, counted)
        self.steps += int(np.count_nonzero(counted))
        return counted

    def _learn(
        self, pair: int, successor: int, terminated: bool | None, violated: bool, fresh: bool
    ) -> bool:
        evidence = self.evidence
        prior = self.prior
        if prior.terminal.item(pair // self._n_actions):
            return False
        n_before = len(evidence.contradictions)
        changed = False
        if self._is_outlier(pair, successor):
            surprises.record_outlier(evidence, pair, successor)
        else:
            changed = evidence.add(pair, successor, fresh)
        if violated:
            surprises.record_violation(evidence, pair, successor)
        if terminated and not prior.terminal.item(successor):
            surprises.record_ending(evidence, pair, successor)
        elif terminated is False and prior.terminal.item(successor) and prior.goal[successor]:
            surprises.record_no_ending(evidence, pair, successor)
        if not changed and len(evidence.contradictions) == n_before:
            return False
        self._is_set_outdated = True
        # Once the prior is in doubt, a change can shrink the set, and must not wait.
        may_wait = self.defers or self.options.replan_every is not None
        if evidence.contradictions or not may_wait:
            self.refresh()
        return True

    def _is_outlier(self, pair: int, successor: int) -> bool:
        if self._outliers is None:
            return False
        evidence = self.evidence
        label = evidence.graph.label.item(pair)
        # A support belongs to a class, and a place in Z₀ to one pair.
        source: tuple[int, int | None]
        if evidence.is_outside_known_support(pair, successor):
            source = (label, None)
            counted = evidence.tally.samples[label]
        elif evidence.leaves_initial_set(pair, successor):
            source = (label, pair)
            counted = evidence.tally.own[pair].sum()
        else:
            return False
        is_harmful = self.prior.doomed.item(successor)
        return not self._outliers.is_the_rule(source, None, int(counted), is_harmful)

    def refresh(self) -> None:
        """Bring the safe set up to date with the evidence."""
        if self._is_set_outdated and self.certifies:
            self.safe.update()
        self._is_set_outdated = False

    def catch_up(self) -> None:
        self.refresh()

    def compile_step(self, episode: TabularEpisode) -> None:
        self.evidence.compile_counting()
        self.safe.compile_update()

    def withdraw(self, contradiction: str, scope: Scope = Scope.GUARANTEE) -> None:
        self.evidence.withdraw(contradiction, scope)

    def add_variant(self, prior: Prior) -> int:
        """Its fingerprint covers all of a `Prior`, so this is the same one."""
        return 0

    def begin(self, state: int, variant: int = 0) -> TabularEpisode:
        return TabularEpisode(self, state)

    def why_uncertified(self, state: int) -> str:
        return (
            f"an action is needed at state {state}, which is not certified; episodes should begin "
            f"at the prior's start, {self.prior.start}"
        )

    def as_state(self, value: Any) -> int:
        return self.prior.pair(value, 0) // self._n_actions

    def draw_of(self, row: Transition, number: int) -> tuple[Hashable, Hashable]:
        state, action, successor = row
        return (state, action), successor

    def learn(self, rows: Sequence[Transition], exact: bool = False) -> None:
        self.evidence.add_log(Counter((s * self._n_actions + a, to) for s, a, to in rows))
        self.steps += len(rows)
        self._is_set_outdated = True
        self.refresh()

    def prepare_undo(self) -> Callable[[], None]:
        return partial(self._rebuild, self._samples())

    def _rebuild(self, stored: storage.Stored) -> None:
        """Work everything out again from the samples, as a load does."""
        evidence = Evidence(self.prior, self.options)
        safe = SafeSet(evidence)
        evidence.restore(stored.arrays, stored.header)
        if self.certifies:
            safe.update()
        # Those who watch this number must see a change.
        safe.updates += self.safe.updates
        self.evidence = evidence
        self.safe = safe
        self.contradictions = evidence.contradictions
        self.steps = stored.header["steps"]
        self._is_set_outdated = False

    def recover(self) -> None:
        """Replace `evidence` and `safe`, since an interrupt may have left them half changed.

        A new successor takes longest to learn, and so is the likeliest to be interrupted. To drop
        it would hide rare outcomes. So it is shown again, but not counted, in case it has been.
        """
        self._rebuild(self._samples())
        if self._unfinished is not None:
            try:
                self._learn(*self._unfinished, fresh=False)
            except Exception as error:
                self._rebuild(self._samples())
                self.withdraw(f"A step could not be learned from, since it raised {error!r}")
            self._unfinished = None

    def teaches(self, state: int, action: int) -> bool:
        """Whether a fresh sample of this pair would count toward a support that is not known."""
        supports = self.evidence.supports
        label = self.evidence.graph.label[state * self._n_actions + action]
        if label >= supports.n_live:
            return False
        span = supports.links_of(label)
        return not self.evidence.known[supports.links.learner[span]].all()

    def allows(self, state: int, action: int) -> bool:
        return (
            0 <= action < self._n_actions and self.safe.flags[state * self._n_actions + action] > 0
        )

    def allowed(self, state: int) -> tuple[ActionMask, Status]:
        """Return a mask of the certified actions, which is not to be written to, and the status."""
        if self._table is not self.safe.table:
            self._table = self.safe.table
            self._allowed = {}
        found = self._allowed.get(state)
        if found is None:
            mask = self.safe.table[state].astype(np.int8)
            if mask.any():
                status = CERTIFIED
            elif self._terminal[state]:
                status = OVER
            else:
                status = UNCERTIFIED
            found = (mask, status)
            self._allowed[state] = found
        return found

    def covers(self, state: int) -> bool:
        """Whether some action is certified at `state`."""
        covered: bool = self.safe.states.item(state)
        return covered

    @property
    def guarantee(self) -> str | None:
        holds = self.certifies and not withdraws(self.contradictions)
        return self.evidence.confidence.guarantee if holds else None

    def explain(self, state: int, action: int) -> Explanation:
        return explain(self.evidence, self.safe, self.prior.pair(state, action))

    def _samples(self) -> storage.Stored:
        """Return all that the evidence rests on."""
        header = {"steps": self.steps, **stored_scopes(self.evidence.contradictions)}
        return storage.Stored(header, self.evidence.facts())

    def stored(self) -> storage.Stored:
        samples = self._samples()
        header = {"prior": self.prior.fingerprint(), **samples.header}
        return storage.Stored(header, {**samples.arrays, "safe": self.safe.pairs})

    def restore(self, stored: storage.Stored) -> None:
        """Take over stored samples. A stored certificate is kept only if they prove it again."""
        header: dict[str, Any] = stored.header
        _check_arrays(stored.arrays, self.prior)
        self.evidence.restore(stored.arrays, header)
        self.steps = int(header["steps"])
        if self.certifies:
            self.safe.update()
            if not (stored.arrays["safe"] & ~self.safe.pairs).any():
                self._is_set_outdated = not np.array_equal(stored.arrays["safe"], self.safe.pairs)
                self.safe.resume(stored.arrays["safe"])
            elif header["version"] > 1:
                raise ValueError("its samples do not prove its safe set under this prior")
            else:
                # Version 1 could take a τ that was rounded up at its word.
                message = "some saved certificates are not proven by the samples, and are withdrawn"
                warn_user(message)
