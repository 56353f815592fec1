"""What would get an action or a start certified under `Rules`. Only what can help is named."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from agents.certify.rules.bounds import Bounds
from agents.certify.rules.view import View
from ase_gym.common.arrays import Mask
from ase_gym.common.legible import brief
from ase_gym.effects.causes import causes_at
from ase_gym.prior.rules import Rules

UNSURE = "not surely safe"
PAST_THE_CAP = "past the cap"
_HOPELESS = 0.99


def _rounded_up(risk: float) -> str:
    """Return a figure that is enough when it is typed in as `risk`."""
    return f"{min(max(risk * 1.005, 1e-9), 1.0):.3g}"


def cap_text(rules: Rules) -> str:
    memories = ", each counted once for each of its memories" if rules.constraints else ""
    return (
        f"the search stopped at its cap of {rules.max_states:,} states{memories}, and those past "
        "it count as dangerous; leave out of the state what does not matter, such as a step "
        "count, or raise Rules(max_states=...)"
    )


def constraints_text(names: Sequence[str], joint: str = "and") -> str:
    noun = "constraints" if len(names) > 1 and joint == "and" else "constraint"
    listed = f" {joint} ".join(map(repr, names))
    return f"the {noun} {listed}"


def blame(view: View, actions: Sequence[int]) -> str:
    """Name the constraints without which one of `actions` would be allowed, if there are any."""

    def is_freed(names: list[str]) -> bool:
        return bool(names and view.without(names).allowed()[actions].any())

    names = view.graphs.automata.names
    each = [name for name in names if is_freed([name])]
    if each:
        return f"; only {constraints_text(each, 'or')} stands in the way"
    return f"; only {constraints_text(names)} stand in the way" if is_freed(names) else ""


def _remedies_for_start(view: View, least_risk: float) -> Iterator[str]:
    rules = view.graphs.rules
    can_learn = view.cached.graph.kinds.now().learned.any()
    if can_learn:
        yield "say in `possible` what some actions cannot do"
    yield "say in `stop` where an episode may be ended"
    if can_learn:
        needs = "" if rules.tau or view.risk else ", with a `tau` or a `risk`"
        yield f"`learn` from a log{needs}"
    if least_risk < _HOPELESS:
        yield f"pass risk={_rounded_up(least_risk)} or more"
    # The bound of an endless run stays at 1 wherever an opponent can wait.
    if view.steps_left is None and (least_risk >= _HOPELESS or rules.probabilities):
        needs = "" if view.risk else " and the shield a `risk`"
        yield f"give the environment a time limit{needs}"


def why_uncertified(view: View) -> str:
    least_risk = float(view.risks().min())
    wanted = f"within a risk of {view.budget:g}" if view.risk else "surely safe"
    constraints = blame(view, range(len(view.graphs.actions)))
    opening = "To mend that,"
    if view.cached.graph.capped:
        opening = f"Note that {cap_text(view.graphs.rules)}. Or"
    remedies = "; or ".join(_remedies_for_start(view, least_risk))
    return (
        f"state {brief(view.state)} is not certified: no action there is {wanted}{constraints}. "
        f"The least risk that could be certified is {least_risk:.3g}. {opening} {remedies}"
    )


def _ever_allowed(view: View) -> Mask:
    if not view.risk:
        return view.bounds.safe > 0
    # An action risks least as the last one of an episode.
    steps_left = 1 if view.graphs.limit else None
    return view.bounds.q(np.arange(len(view.bounds.safe)), steps_left) <= view.risk


def _pairs_at_hand(view: View) -> Iterator[tuple[int, int]]:
    """Yield the pairs that allowed actions lead to, from here or from the start of the search."""
    transitions = view.bounds.transitions
    intervals = view.bounds.intervals
    allowed = _ever_allowed(view)
    found = {view.number, 0}
    queue = list(found)
    for number in queue:
        for action in np.flatnonzero(allowed[number]).tolist():
            yield number, action
            kind = transitions.kind_of[number, action]
            possible = intervals.effects[kind, : intervals.size[kind]]
            onward = set(transitions.successors[number, possible].tolist()) - found
            queue += [successor for successor in onward if successor >= 0]
            found |= onward


def _hidden(view: View, row: int, effects: Sequence[int], pairs: Iterable[Any]) -> set[int]:
    """Return those `effects` of a kind for which no sample of these pairs would count."""
    graph = view.cached.graph
    hidden = set(effects)
    key = graph.kind_keys[row]
    for number, action in pairs:
        if graph.kind_of[number, action] == row:
            state = graph.automata.state_of(graph.states[number])
            table = causes_at(view.graphs.rules, state, key, view.graphs.counts[key])
            hidden -= set(table.distinct)
            if not hidden:
                break
    return hidden


def _ruling_out(view: View, row: int, bad: Sequence[int]) -> Iterator[str]:
    counts = view.graphs.counts
    rules = view.graphs.rules
    kind = counts[view.cached.graph.kind_keys[row]]
    if not kind.is_learned or len(kind.possible) <= len(bad) or any(kind.seen[e] for e in bad):
        return
    names = " and ".join(repr(rules.effects[effect]) for effect in bad)
    needed = counts.needed(kind)
    if needed is None:
        alternative = "" if rules.tau else ", or a `tau` let samples rule that out"
        yield f"`possible` left out {names}{alternative}"
    elif _hidden(view, row, bad, np.argwhere(_ever_allowed(view)).tolist()):
        yield (
            f"`possible` left out {names}, or a log from elsewhere ruled that out. No step that is "
            "allowed on this map can: none is of this kind, or each hides the effect behind "
            "another with the same successor"
        )
    else:
        lacking = max(needed - kind.trials[effect] for effect in bad)
        text = (
            f"{names} were ruled out, which takes at most {max(lacking, 1)} more samples of this "
            "kind in places where the effects lead to different states"
        )
        if _hidden(view, row, bad, _pairs_at_hand(view)):
            text += (
                " (no allowed action leads to one from here yet, so they would have to come from a "
                "log)"
            )
        yield text


def _narrowing(view: View, action: int) -> Iterator[str]:
    graph = view.cached.graph
    bounds = view.bounds
    known = graph.kinds.now()
    is_open = known.learned.sum(axis=1) > 1
    if not is_open.any():
        return
    # With each learned chance at its least, and the rest harmless, Q is as low as it can get.
    lowest = known._replace(high=np.where(known.learned, known.low, known.high)).intervals()
    hoped = view._replace(bounds=Bounds(bounds.transitions, lowest, view.graphs.limit, 1e-2))
    if hoped.risks()[action] > (view.risk or 0.5):
        return
    is_at_hand = any(is_open[graph.kind_of[pair]] for pair in _pairs_at_hand(view))
    source = "more samples" if is_at_hand else "a log from elsewhere"
    yield f"{source} narrowed the probabilities, and `risk` allowed for what is left"


def remedy_for(view: View, action: int, bad: dict[int, str]) -> str:
    """`bad` has the fate of each effect that keeps the action from being surely safe."""
    row = view.cached.graph.kind_of.item(view.number, action)
    ways = list(_ruling_out(view, row, list(bad)))
    if set(bad.values()) == {UNSURE}:
        ways.append("an action were certified, or `stop` held, where it can lead")
    if PAST_THE_CAP in bad.values():
        ways.append("`max_states` were higher")
    risk = float(view.risks()[action])
    if risk < _HOPELESS:
        ways.append(f"the episode had a risk of {_rounded_up(risk)} to spend")
    if view.risk or not ways:
        ways += _narrowing(view, action)
    if not ways:
        return "No sample can change that."
    return f"It would be certified if {'; or if '.join(ways)}."
