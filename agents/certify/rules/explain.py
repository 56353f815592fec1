"""Why an action is certified under `Rules`, or is not, in the user's own terms."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from agents.certify.rules.bounds import Bounds
from agents.certify.rules.graph_cache import CachedGraph
from ase_gym.common.legible import legible
from ase_gym.effects.counts import EffectCounts, KindCounts
from ase_gym.prior.rules import DANGER, GOAL, Rules, brief

_SAFE_FATES = ("a goal", "safe", "a stop")


class View(NamedTuple):
    """A state on its map, and what an episode there may still risk."""

    cached: CachedGraph
    bounds: Bounds
    number: int
    steps_left: int | None
    budget: float
    has_risk: bool


class Outcome(NamedTuple):
    """One effect that an action may still have. It showed in `hits` of `trials` that counted."""

    effect: Any
    successor: Any
    fate: str  # "safe", "a goal", "a stop", "dangerous", "not surely safe" or "past the cap"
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
class RulesExplanation:
    """A shield's account of one action under `Rules`. `str` gives it in a few lines.

    Attributes:
        outcomes: One for each effect that is still possible.
        ruled_out: The other effects.
        risk: A bound on the chance of danger if this action is taken, and the safest ones after.
        remedy: What would change the verdict.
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


def _rounded_up(risk: float) -> str:
    """Return a figure that is enough when it is typed in as `risk`."""
    return f"{min(risk * 1.005, 1.0):.3g}"


def cap_text(rules: Rules) -> str:
    return (
        f"the search stopped at its cap of {rules.max_states:,} states, and those past it count as "
        "dangerous; leave out of the state what does not matter, such as a step count, or raise "
        "Rules(max_states=...)"
    )


def why_uncertified(rules: Rules, state: Any, view: View) -> str:
    least = float(view.bounds.q(np.array([view.number]), view.steps_left).min())
    wanted = f"within a risk of {view.budget:g}" if view.has_risk else "surely safe"
    remedies = [
        "say in `possible` what some actions cannot do",
        "say in `stop` where an episode may be ended",
        "`learn` from a log" + ("" if rules.tau or view.has_risk else ", with a `tau` or a `risk`"),
        *([f"pass risk={_rounded_up(least)} or more"] if least < 0.99 else []),
        *(
            ["give the environment a time limit"]
            if view.steps_left is None and least >= 0.99
            else []
        ),
    ]
    return (
        f"state {brief(state)} is not certified: no action there is {wanted}. The least risk that "
        f"could be certified is {least:.3g}. "
        + (f"Note that {cap_text(rules)}. Or " if view.cached.graph.capped else "To mend that, ")
        + "; or ".join(remedies)
    )


def _fate(view: View, effect: int, fate: int) -> str:
    number = view.bounds.transitions.successors.item(view.number, effect)
    if number == GOAL:
        return "a goal"
    if number == DANGER:
        return "past the cap" if fate != DANGER and view.cached.graph.capped else "dangerous"
    if view.bounds.certified[number]:
        return "safe"
    return "a stop" if view.bounds.transitions.stops[number] else "not surely safe"


def _remedy(
    counts: EffectCounts, kind: KindCounts, bad: dict[int, Outcome], risk: float, has_risk: bool
) -> str:
    ways, needed = [], counts.needed(kind)
    unseen = [effect for effect in bad if not kind.seen[effect] and len(kind.possible) > 1]
    names = " and ".join(repr(bad[effect].effect) for effect in unseen)
    if len(unseen) == len(bad) and needed is None:
        ways.append(f"`possible` left out {names}, or a `tau` let samples rule that out")
    elif len(unseen) == len(bad) and needed is not None:
        lacking = max(needed - kind.trials[effect] for effect in unseen)
        ways.append(
            f"{names} were ruled out, which takes at most {max(lacking, 1)} more samples of this "
            "kind in places where the effects lead apart"
        )
    if all(outcome.fate == "not surely safe" for outcome in bad.values()):
        ways.append("an action were certified, or `stop` held, where it can lead")
    if risk < 0.99:
        ways.append(f"the episode had a risk of {_rounded_up(risk)} to spend")
    if (has_risk or not ways) and all(outcome.low < 0.5 for outcome in bad.values()):
        ways.append("more samples narrowed its probabilities, and `risk` allowed for what is left")
    return f"It would be if {'; or if '.join(ways)}." if ways else "No sample can change that."


def explain(
    rules: Rules, counts: EffectCounts, view: View, action: int, actions: range
) -> RulesExplanation:
    state, bounds = view.cached.graph.states[view.number], view.bounds
    kind = counts[rules.kind_of(state, actions[action])]
    outcomes, answers = {}, rules.outcomes(state, kind.possible)
    for e, (successor, fate) in zip(kind.possible, answers, strict=True):
        # The others' bounds narrow this one's, since all sum to 1.
        others = [other for other in kind.possible if other != e]
        low = max(kind.low[e], 1 - sum(kind.high[other] for other in others))
        high = min(kind.high[e], 1 - sum(kind.low[other] for other in others))
        known = low, high, kind.hits[e], kind.trials[e]
        outcomes[e] = Outcome(rules.effects[e], successor, _fate(view, e, fate), *known)
    bad = {e: outcome for e, outcome in outcomes.items() if outcome.fate not in _SAFE_FATES}
    sure = bool(bounds.safe[view.number, action])
    certified, risk = sure, 0.0
    if not sure:
        mask, q = bounds.within(view.number, view.steps_left, view.budget)
        certified, risk = view.has_risk and bool(mask[action]), float(q[action])
    if sure:
        reason = "every effect that it can have leads to a goal, a stop or a safe state"
    elif view.has_risk:
        side = "within" if certified else "above"
        reason = f"its risk of at most {risk:.3g} is {side} the budget of {view.budget:.3g}"
    else:
        first = next(iter(bad.values()))
        reason = f"it may have the effect {first.effect!r}, which is {first.fate}"
    if certified:
        remedy = ""
    else:
        remedy = (
            _remedy(counts, kind, bad, risk, view.has_risk)
            if bad
            else "It will be from the next episode on."
        )
    ruled_out = tuple(effect for e, effect in enumerate(rules.effects) if e not in outcomes)
    return RulesExplanation(
        state, actions[action], certified, reason, remedy, risk, (*outcomes.values(),), ruled_out
    )
