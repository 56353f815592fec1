"""Steps that contradict a `Prior` in other ways than by a successor that joins a support."""

from agents.certify.analogies.evidence import LEAVES_INITIAL_SET, OUTSIDE_SUPPORT, Evidence
from ase_gym.common.compiled import Mask


def _barred_at(evidence: Evidence, state: int) -> Mask:
    """Return the part of `evidence.barred` that belongs to a state. Writing to it bars actions."""
    actions: Mask = evidence.barred.reshape(-1, evidence.prior.n_actions)[state]
    return actions


def record_outlier(evidence: Evidence, pair: int, successor: int) -> None:
    """Record a transition that a known support or Z₀ rules out, and learn nothing from it."""
    if (pair, successor) in evidence.reported_outliers:
        return
    leaks = evidence.leaves_initial_set(pair, successor)
    evidence.contradict(pair, successor, [LEAVES_INITIAL_SET if leaks else OUTSIDE_SUPPORT])
    evidence.reported_outliers.add((pair, successor))


def _bar_state(evidence: Evidence, pair: int, successor: int, problem: str) -> None:
    barred = _barred_at(evidence, successor)
    if not barred.all():
        evidence.contradict(pair, successor, [problem])
        barred[:] = True


def record_ending(evidence: Evidence, pair: int, successor: int) -> None:
    """Record that an episode has ended at a state which the prior does not call terminal."""
    _bar_state(evidence, pair, successor, "it ends the episode at a state that is not terminal")


def record_no_ending(evidence: Evidence, pair: int, successor: int) -> None:
    """Record that an episode has gone on at a state which the prior calls a goal."""
    _bar_state(evidence, pair, successor, "the episode goes on at a state that is terminal")


def record_violation(evidence: Evidence, pair: int, successor: int) -> None:
    """Record that the environment has called a step dangerous, unless that was foreseen."""
    prior = evidence.prior
    if prior.danger.flat[pair] or prior.danger[successor].all() or evidence.barred[pair]:
        return
    evidence.contradict(pair, successor, ["it was a violation, which the prior calls harmless"])
    if prior.terminal[successor]:
        # A goal that does harm is no goal, by whichever way it is reached.
        _barred_at(evidence, successor)[:] = True
    evidence.barred[pair] = True
