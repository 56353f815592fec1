"""Testing the probabilities of `Rules`: they are the same within a kind, and none is below τ."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.intervals import chance_interval
from ase_gym.common.legible import brief
from ase_gym.prior import least_chance
from ase_gym.prior.rules import Rules

# True rules are accused about this often, or less.
FALSE_ALARMS = 1e-4
_FEWEST_TRIALS, _MOST_PARTS = 8, 12
# Earlier trials are held against later ones, at cuts whose distances from an end grow by this.
_CUT_GROWTH = 1.2


class Trial(NamedTuple):
    """A step in which one effect would have shown itself."""

    state: Any
    action: int
    hit: bool


Trials = dict[tuple[Hashable, int], list[Trial]]  # by kind and effect


def _parts(value: Any, name: str = "state") -> Iterator[tuple[str, Any]]:
    """Name a state and its parts, such as state[0][1]. A long one is taken for a map."""
    yield name, value
    if isinstance(value, tuple | dict) and len(value) <= _MOST_PARTS and name.count("[") < 2:
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _parts(part, f"{name}[{key!r}]")


def _groups(trials: list[Trial]) -> Iterator[tuple[str, int, int, Trial]]:
    """Yield ways to pick some trials without a look at their outcomes.

    Each comes as its words, its hits, its size, and an example.
    """
    by_part: dict[str, dict[Any, list[Any]]] = defaultdict(dict)
    frequent: list[Any] = [0, 0, trials[0]]
    hits_so_far = 0
    for count, trial in enumerate(trials):
        # This group finds a difference that follows no single part of the state.
        here = by_part["state"].get(trial.state)
        tallies = [frequent] if here and here[0] * count > hits_so_far * here[1] else []
        for name, value in (("the action", trial.action), *_parts(trial.state)):
            tallies.append(by_part[name].setdefault(value, [0, 0, trial]))
        for tally in tallies:
            tally[:] = tally[0] + trial.hit, tally[1] + 1, trial if trial.hit else tally[2]
        hits_so_far += trial.hit
    yield "it had come often before", frequent[0], frequent[1], frequent[2]
    hits_before = np.cumsum([0, *(trial.hit for trial in trials)]).tolist()
    lengths = _CUT_GROWTH ** np.arange(math.log(len(trials), _CUT_GROWTH))
    for cut in np.unique(np.append(lengths, len(trials) - lengths).astype(int)).tolist():
        yield "they were the first of the run", hits_before[cut], cut, trials[0]
    for name, tallies_by_value in by_part.items():
        for value, (hits, size, example) in tallies_by_value.items():
            if size >= _FEWEST_TRIALS:
                yield f"{name} is {brief(value)}", hits, size, example
        if len(tallies_by_value) > 2 and all(isinstance(v, Real) for v in tallies_by_value):
            hits = size = 0
            for value, (more_hits, more, example) in sorted(tallies_by_value.items()):
                hits, size = hits + more_hits, size + more
                yield f"{name} is at most {value}", hits, size, example


def uneven_probabilities(rules: Rules, found: Trials) -> Iterator[str]:
    for (kind, effect), trials in found.items():
        all_hits = sum(trial.hit for trial in trials)
        if not 0 < all_hits < len(trials):
            continue
        words, hits, sizes, examples = zip(*_groups(trials), strict=True)
        hits_by_side = np.array([hits, all_hits - np.array(hits)])
        sizes_by_side = np.array([sizes, len(trials) - np.array(sizes)])
        share = FALSE_ALARMS / (2 * len(words) * len(found))
        low, high = chance_interval(hits_by_side, sizes_by_side, share)
        gaps = (low - high[::-1]).max(axis=0)
        if gaps[at := int(gaps.argmax())] > 0:
            rest = f"{hits_by_side[1, at]} of the other {sizes_by_side[1, at]}"
            yield (
                f"in the kind {brief(kind)}, the effect {rules.effects[effect]!r} came in "
                f"{hits[at]} of {sizes[at]} steps where {words[at]} (such as state "
                f"{brief(examples[at].state)}, action {examples[at].action}), but in {rest}; "
                "let `kind` tell them apart"
            )


def rare_effects(rules: Rules, found: Trials) -> Iterator[str]:
    for (kind, effect), trials in found.items() if rules.tau else ():
        hits = [trial for trial in trials if trial.hit]
        _, high = chance_interval(len(hits), len(trials), FALSE_ALARMS / len(found))
        if hits and high < least_chance(rules.tau or 0):
            yield (
                f"in the kind {brief(kind)}, the effect {rules.effects[effect]!r} came in only "
                f"{len(hits)} of {len(trials)} steps (such as state {brief(hits[0].state)}, action "
                f"{hits[0].action}), so its chance is below {float(high):.3g}, "
                f"and τ is {rules.tau:.3g}"
            )
