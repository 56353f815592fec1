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

UNSURE, PAST_THE_CAP = "not surely safe", "past the cap"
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
    return f"the constraint{'s' * (len(names) > 1 and joint == 'and')} " + f" {joint} ".join(
        map(repr, names)
    )


def blame(view: View, actions: Sequence[int]) -> str:
    """Name the constraints without which one of `actions` would be allowed, if there are any."""

    def is_freed(names: list[str]) -> bool:
        return bool(names and view.without(names).allowed()[actions].any())

    names = view.graphs.automata.names
    if each := [name for name in names if is_freed([name])]:
        return f"; only {constraints_text(each, 'or')} stands in the way"
    return f"; only {constraints_text(names)} stand in the way" if is_freed(names) else ""


def why_uncertified(view: View) -> str:
    rules, least = view.graphs.rules, float(view.risks().min())
    wanted = f"within a risk of {view.budget:g}" if view.risk else "surely safe"
    learns = view.cached.graph.kinds.now().learned.any()
    needs = "" if rules.tau or view.risk else ", with a `tau` or a `risk`"
    # The bound of an endless run stays at 1 wherever an opponent can wait.
    lacks_limit = view.steps_left is None and (least >= _HOPELESS or bool(rules.probabilities))
    remedies = {
        "say in `possible` what some actions cannot do": learns,
        "say in `stop` where an episode may be ended": True,
        f"`learn` from a log{needs}": learns,
        f"pass risk={_rounded_up(least)} or more": least < _HOPELESS,
        "give the environment a time limit"
        + " and the shield a `risk`" * (not view.risk): lacks_limit,
    }
    return (
        f"state {brief(view.state)} is not certified: no action there is {wanted}"
        f"{blame(view, range(len(view.graphs.actions)))}. The least risk that could be certified "
        f"is {least:.3g}. "
        + (f"Note that {cap_text(rules)}. Or " if view.cached.graph.capped else "To mend that, ")
        + "; or ".join(remedy for remedy, helps in remedies.items() if helps)
    )


def _ever_allowed(view: View) -> Mask:
    if not view.risk:
        return view.bounds.safe > 0
    # An action risks least as the last one of an episode.
    return view.bounds.q(np.arange(len(view.bounds.safe)), view.graphs.limit and 1) <= view.risk


def _pairs_at_hand(view: View) -> Iterator[tuple[int, int]]:
    """Yield the pairs that allowed actions lead to, from here or from the start of the search."""
    bounds, (successors, kind_of, _) = view.bounds, view.bounds.transitions
    allowed = _ever_allowed(view)
    size, effects, *_ = bounds.intervals
    queue = list(found := {view.number, 0})
    for number in queue:
        for action in np.flatnonzero(allowed[number]).tolist():
            yield number, action
            kind = kind_of[number, action]
            onward = {*successors[number, effects[kind, : size[kind]]].tolist()} - found
            queue += [successor for successor in onward if successor >= 0]
            found |= onward


def _hidden(view: View, row: int, effects: Sequence[int], pairs: Iterable[Any]) -> set[int]:
    """Return those `effects` of a kind for which no sample of these pairs would count."""
    graph, hidden = view.cached.graph, set(effects)
    key = graph.kind_keys[row]
    for number, action in pairs:
        if graph.kind_of[number, action] == row:
            state = graph.automata.state_of(graph.states[number])
            hidden -= {*causes_at(view.graphs.rules, state, key, view.graphs.counts[key]).distinct}
            if not hidden:
                break
    return hidden


def _ruling_out(view: View, row: int, bad: Sequence[int]) -> Iterator[str]:
    counts, rules = view.graphs.counts, view.graphs.rules
    kind = counts[view.cached.graph.kind_keys[row]]
    if not kind.is_learned or len(kind.possible) <= len(bad) or any(kind.seen[e] for e in bad):
        return
    names = " and ".join(repr(rules.effects[effect]) for effect in bad)
    if (needed := counts.needed(kind)) is None:
        yield f"`possible` left out {names}" + ", or a `tau` let samples rule that out" * (
            not rules.tau
        )
    elif _hidden(view, row, bad, np.argwhere(_ever_allowed(view)).tolist()):
        yield (
            f"`possible` left out {names}, or a log from elsewhere ruled that out. No step that is "
            "allowed on this map can: none is of this kind, or each hides the effect behind "
            "another with the same successor"
        )
    else:
        lacking = max(needed - kind.trials[effect] for effect in bad)
        yield (
            f"{names} were ruled out, which takes at most {max(lacking, 1)} more samples of this "
            "kind in places where the effects lead apart"
        ) + (
            " (no allowed action leads to one from here yet, so they would have to come from a log)"
            if _hidden(view, row, bad, _pairs_at_hand(view))
            else ""
        )


def _narrowing(view: View, action: int) -> Iterator[str]:
    graph, bounds = view.cached.graph, view.bounds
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
    ways = list(_ruling_out(view, view.cached.graph.kind_of.item(view.number, action), [*bad]))
    if set(bad.values()) == {UNSURE}:
        ways.append("an action were certified, or `stop` held, where it can lead")
    if PAST_THE_CAP in bad.values():
        ways.append("`max_states` were higher")
    if (risk := float(view.risks()[action])) < _HOPELESS:
        ways.append(f"the episode had a risk of {_rounded_up(risk)} to spend")
    if view.risk or not ways:
        ways += _narrowing(view, action)
    return f"It would be if {'; or if '.join(ways)}." if ways else "No sample can change that."
