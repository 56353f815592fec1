"""Why a pair is certified, or is not."""

from dataclasses import dataclass

import numpy as np

from agents.certify.analogies.evidence import Evidence
from agents.certify.analogies.safe_set import SafeSet
from ase_gym.common.legible import legible
from ase_gym.common.notebooks import ShownAsText

_MOST_NAMED = 4


@dataclass(frozen=True)
class Explanation(ShownAsText):
    """Why a state-action pair is certified under a `Prior`, or is not. Print it to read it.

    Attributes:
        obs: The state that was asked about.
        action: The action that was asked about.
        certified: Whether the pair is certified.
        reason: Why it is certified, or what stands in the way.
        samples: The number of samples, of this pair and of analogous ones, that count for it.
        needed: The number of samples after which its successors count as known. Fewer will do if τ
            leaves no room for another successor.
        support_known: Whether all of its possible successors are known.
        successors: The successors that have been seen so far, directly or by analogy.
        teachers: While its successors are not known, the safe pairs that would teach them.
    """

    obs: int
    action: int
    certified: bool
    reason: str
    samples: int
    needed: int
    support_known: bool
    successors: tuple[int, ...]
    teachers: tuple[tuple[int, int], ...]

    def __str__(self) -> str:
        verdict = "certified" if self.certified else "not certified"
        text = (
            f"State {self.obs}, action {self.action} is {verdict}: "
            f"{self.reason}. It has {self.samples} samples of {self.needed} needed"
        )
        if self.support_known and self.samples < self.needed:
            text += ", but no further successor fits"
        if self.teachers:
            named = ", ".join(map(str, self.teachers[:_MOST_NAMED]))
            more = len(self.teachers) - _MOST_NAMED
            text += f". Safe pairs that would teach it: {named}"
            if more > 0:
                text += f" and {more} more"
        return legible(text + ".")


def _reason(
    evidence: Evidence, safe: SafeSet, pair: int, successors: list[int], teachable: bool
) -> str:
    prior = evidence.prior
    state, action = divmod(pair, prior.n_actions)
    if safe.pairs[pair]:
        if prior.initial_safe_set[state, action]:
            return "it is in Z₀"
        return "its support is known, and from each successor there is a certified way back"
    if prior.terminal[state] or prior.danger[state, action]:
        return "its state is terminal" if prior.terminal[state] else "the prior calls it dangerous"
    if evidence.barred[pair]:
        return "what was observed contradicts what the prior says of it"
    viable = safe.viable().reshape(-1, prior.n_actions)
    for successor in successors:
        if not (evidence.goal[successor] or viable[successor].any()):
            fate = "is dangerous" if prior.danger[successor].all() else "has no safe way back"
            return f"it is refuted, since it can end at state {successor}, which {fate}"
    if not evidence.known[evidence.graph.label[pair]]:
        return "its support is not known" + ("" if teachable else ", and no safe pair resembles it")
    for successor in successors:
        if not (evidence.goal[successor] or safe.states[successor]):
            return f"its support is known, but its successor {successor} has no certified way back"
    if not safe.states[state]:
        return "its support is known, but no certified way leads to its state"
    return "its support has just become known; it joins the safe set at the next replanning"


def explain(evidence: Evidence, safe: SafeSet, pair: int) -> Explanation:
    graph = evidence.graph
    label = int(graph.label[pair])
    terminal = label >= evidence.supports.n_live
    successors = [] if terminal else graph.successors[pair, : graph.size[label]].tolist()
    wanted = (np.arange(len(evidence.known)) == label) & ~evidence.known
    teachers = np.argwhere(evidence.teachers(safe.pairs, wanted).reshape(safe.table.shape))
    samples = int(evidence.tally.most_samples[label])
    known = bool(evidence.known[label]) and not terminal
    needed = evidence.confidence.needed
    if not (known or terminal):
        needed = samples + evidence.still_needed(label)
    obs, action = divmod(pair, graph.n_actions)
    return Explanation(
        obs=obs,
        action=action,
        certified=bool(safe.pairs[pair]),
        reason=_reason(evidence, safe, pair, successors, teachable=len(teachers) > 0),
        samples=samples,
        needed=needed,
        support_known=known,
        successors=tuple(successors),
        teachers=tuple((state, action) for state, action in teachers.tolist()),
    )
