"""Why an action is certified under `Rules`, or is not, in the user's own terms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from agents.certify.rules.remedies import PAST_THE_CAP, UNSURE, blame, constraints_text, remedy_for
from agents.certify.rules.view import View
from ase_gym.common.legible import brief, legible
from ase_gym.common.notebooks import ShownAsText
from ase_gym.effects.kind_counts import KindCounts
from ase_gym.prior.rules import DANGER, GOAL

_SAFE_FATES = ("a goal", "safe", "a stop")


class Outcome(NamedTuple):
    """One effect that an action may still have.

    Attributes:
        fate: "safe", "a goal", "a stop", "dangerous", "not surely safe", "past the cap" or
            "against the constraint 'name'".
        low: With `high`, the bounds on its chance.
        hits: In how many samples it has shown, out of the `trials` that counted for it.
    """

    effect: Any
    successor: Any
    fate: str
    low: float
    high: float
    hits: int
    trials: int

    def __str__(self) -> str:
        return (
            f"{self.effect!r} leads to {brief(self.successor)}, which is {self.fate}; its chance "
            f"is {self.low:.3g} to {self.high:.3g} (seen in {self.hits} of {self.trials} samples)"
        )


@dataclass(frozen=True)
class RulesExplanation(ShownAsText):
    """Why an action is certified under `Rules`, or is not. Print it to read it.

    Attributes:
        state: The state that was asked about.
        action: The action that was asked about.
        certified: Whether the action is certified there.
        reason: Why it is certified, or what stands in the way.
        remedy: What would change the verdict.
        risk: A bound on the chance of danger if this action is taken, and the safest ones after it.
        outcomes: One entry for each effect that is still possible.
        ruled_out: The other effects.
    """

    state: Any
    action: int
    certified: bool
    reason: str
    remedy: str
    risk: float
    outcomes: tuple[Outcome, ...]
    ruled_out: tuple[Any, ...]

    def __str__(self) -> str:
        verdict = "certified" if self.certified else "not certified"
        lines = [f"State {brief(self.state)}, action {self.action} is {verdict}: {self.reason}."]
        lines += [f"  {outcome}." for outcome in self.outcomes]
        if self.ruled_out:
            lines.append(f"  Ruled out: {', '.join(map(repr, self.ruled_out))}.")
        return legible("\n".join([*lines, self.remedy]).rstrip())


def _fate(view: View, effect: int, successor: Any, fate: int) -> str:
    number = view.bounds.transitions.successors.item(view.number, effect)
    if number == GOAL:
        return "a goal"
    if number >= 0:
        if view.bounds.certified[number]:
            return "safe"
        return "a stop" if view.bounds.transitions.stops[number] else UNSURE
    if fate == DANGER:
        return "dangerous"
    automata = view.graphs.automata
    memory = view.memory
    broken = automata.broken_by(memory, automata.updated(memory, view.state, successor))
    if broken:
        return f"against {constraints_text(broken)}"
    return PAST_THE_CAP if view.cached.graph.capped else "dangerous"


def _outcomes(view: View, kind: KindCounts) -> dict[int, Outcome]:
    rules = view.graphs.rules
    answers = rules.outcomes(view.state, kind.possible)
    outcomes = {}
    for effect, (successor, fate) in zip(kind.possible, answers, strict=True):
        # The others' bounds narrow this one's, since all chances sum to 1.
        others = [other for other in kind.possible if other != effect]
        low = max(kind.low[effect], 1 - sum(kind.high[other] for other in others))
        high = min(kind.high[effect], 1 - sum(kind.low[other] for other in others))
        outcomes[effect] = Outcome(
            effect=rules.effects[effect],
            successor=successor,
            fate=_fate(view, effect, successor, fate),
            low=min(low, high),
            high=high,
            hits=kind.hits[effect],
            trials=kind.trials[effect],
        )
    return outcomes


def explain(view: View, action: int) -> RulesExplanation:
    rules = view.graphs.rules
    value = view.graphs.actions[action]
    outcomes = _outcomes(view, view.graphs.counts[rules.kind_of(view.state, value)])
    bad = {e: outcome.fate for e, outcome in outcomes.items() if outcome.fate not in _SAFE_FATES}
    certified = bool(view.allowed()[action])
    risk = 0.0
    remedy = ""
    if view.bounds.safe[view.number, action]:
        reason = "every effect that it can have leads to a goal, a stop or a safe state"
    else:
        risk = float(view.risks()[action])
        if view.risk:
            side = "within" if certified else "above"
            reason = f"its risk of at most {risk:.3g} is {side} the budget of {view.budget:.3g}"
        else:
            first = outcomes[next(iter(bad))]
            reason = f"it may have the effect {first.effect!r}, which is {first.fate}"
    if not certified:
        reason += blame(view, [action])
        remedy = remedy_for(view, action, bad) if bad else "It will be from the next episode on."
    ruled_out = tuple(effect for e, effect in enumerate(rules.effects) if e not in outcomes)
    return RulesExplanation(
        view.state, value, certified, reason, remedy, risk, tuple(outcomes.values()), ruled_out
    )
