"""The largest robust controlled invariant set of a state graph."""

from typing import NamedTuple

import numpy as np

from agents.certify.protocol import ActionMask
from ase_gym.common.compiled import Ints, Mask, inner, kernel
from ase_gym.prior.rules import DANGER


class Transitions(NamedTuple):
    """A graph's arrays as they stood at one time. `StateGraph` says what they hold."""

    successors: Ints
    kind_of: Ints
    stops: Mask


class _Incoming(NamedTuple):
    """A graph's edges, sorted by where they lead. Each is written as state * n_effects + effect.

    The edges into the state s are `edges[first[s + 1] : first[s + 2]]`. DANGER is the state -1.
    """

    edges: Ints
    first: Ints


@inner
def _drop(state: int, effect: int, kind_of: Ints, possible: Mask, safe: ActionMask) -> bool:
    """Drop the actions at `state` that can have `effect`. Return whether that took its last."""
    dropped = False
    kept = False
    for action in range(kind_of.shape[1]):
        if safe[state, action] and possible[kind_of[state, action], effect]:
            safe[state, action] = 0
            dropped = True
        kept |= safe[state, action] > 0
    return dropped and not kept


@kernel
def _drop_unsafe(
    transitions: Transitions, incoming: _Incoming, possible: Mask, safe: ActionMask, unsafe: Ints
) -> None:
    """Search backward from DANGER.

    Invariant: `unsafe[:found]` is DANGER and each state, stops apart, that has no action left. An
    action is dropped if and only if it can lead into `unsafe[:done]`. So only actions that no
    invariant set holds are dropped, and once `done == found` those that remain are one.
    """
    n_effects = transitions.successors.shape[1]
    unsafe[0] = DANGER
    done = 0
    found = 1
    while done < found:
        target = unsafe[done]
        for place in range(incoming.first[target + 1], incoming.first[target + 2]):
            state, effect = divmod(incoming.edges[place], n_effects)
            took_last = _drop(state, effect, transitions.kind_of, possible, safe)
            if took_last and not transitions.stops[state]:
                unsafe[found] = state
                found = found + 1
        done += 1


def invariant_set(transitions: Transitions, possible: Mask) -> ActionMask:
    """Return the most actions whose `possible` (K, E) effects never force a dangerous step.

    Each must lead to a goal, to a stop, or to a state that has such an action again.
    """
    n_states = len(transitions.stops)
    targets = transitions.successors.ravel()
    edges = targets.argsort(kind="stable")
    incoming = _Incoming(edges, targets[edges].searchsorted(np.arange(DANGER, n_states + 1)))
    safe = np.ones(transitions.kind_of.shape, np.int8)
    _drop_unsafe(transitions, incoming, possible, safe, np.empty(n_states + 1, np.int64))
    return safe
