"""The episode gate alone, over a scripted certifier whose states say what holds there."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest

from agents.certify.history import StepHistory
from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, Episode
from agents.common.contradictions import Contradiction, Scope
from agents.shield.actions import DiscreteActions, GridlessBoxActions
from agents.shield.core import Settings, ShieldCore, StartRedrawn
from agents.shield.gate import MOST_REDRAWS, EpisodeGate
from agents.shield.gate_states import Control, Phase


class Place(NamedTuple):
    status: object
    mask: tuple = (0, 0, 0)
    fallback: tuple = (0, 0, 0)


OPEN = Place(CERTIFIED, (0, 1, 1))
SHELTER = Place(STOP)
LOST = Place(UNCERTIFIED, fallback=(1, 0, 0))
END = Place(OVER)


class ScriptedEpisode(Episode):
    def __init__(self, place):
        self.harmed = False
        self.info = {}
        self.taken = []
        self._arrive(place)

    def _arrive(self, place):
        self.state = place
        self.status = place.status
        self.mask = np.array(place.mask, np.int8)

    def allows(self, action):
        return action[0] <= 0.5 if isinstance(action, tuple) else super().allows(action)

    def nearest_allowed(self, action):
        return (0.5,)

    def why_uncertified(self):
        return "the script says so"

    def fallback(self):
        return np.array(self.state.fallback, np.int8)

    def advance(self, action, successor, terminated, truncated, violated, fresh):
        self.taken.append(action)
        self.harmed = violated
        self._arrive(successor)
        if terminated or truncated:
            self.status = OVER
        return False


class Scripted:
    """An adapter, its certifier and its planner in one."""

    prior = None
    is_statistical = False

    def __init__(self, actions, advice):
        self.actions = actions
        self.advice = advice
        self.contradictions = []

    @property
    def guarantee(self):
        return None if self.contradictions else "scripted"

    def certifier(self, options):
        return self

    def planner(self, certifier, copies):
        return self

    def begin(self, state, variant):
        return ScriptedEpisode(state)

    def withdraw(self, text, scope=Scope.GUARANTEE):
        self.contradictions.append(Contradiction(text, scope))

    def advise(self, episode, copy):
        return self.advice

    def record(self, copy, step, changed):
        pass


def new_gate(actions=None, advice=None):
    settings = Settings.of(0.01, advice is not None, 0.0, 0.25, None, "warn")
    adapter = Scripted(actions or DiscreteActions(range(5, 8)), advice)
    core = ShieldCore(adapter, [None], settings, StepHistory, "")
    return EpisodeGate(core, np.random.default_rng(0)), core


def step(gate, action, successor, terminated=False, violated=False):
    episode = gate.episode
    decision = gate.filter(episode, action)
    gate.observe(episode, successor, terminated, False, violated, True)
    gate.update(episode)
    return decision


def test_an_episode_passes_through_each_phase_and_is_counted_once():
    gate, core = new_gate()
    assert gate.phase is Phase.NO_EPISODE
    gate.start(OPEN, may_refuse=True)
    assert gate.phase is Phase.STARTED
    step(gate, 6, OPEN)
    assert gate.phase is Phase.UNDER_WAY
    step(gate, 7, OPEN, terminated=True, violated=True)
    assert (gate.phase, gate.control) == (Phase.ENDED, Control.NOBODY)
    assert gate.episode.taken == [1, 2]
    gate.end()
    assert gate.phase is Phase.NO_EPISODE
    assert gate.episode is None
    assert (core.totals.steps, core.totals.episodes, core.totals.violations) == (2, 1, 1)


@pytest.mark.parametrize(("steps", "episodes"), [(0, 0), (1, 1)])
def test_an_episode_that_is_cut_short_counts_only_if_it_had_a_step(steps, episodes):
    gate, core = new_gate()
    gate.start(OPEN, may_refuse=True)
    for _ in range(steps):
        step(gate, 6, OPEN)
    gate.start(OPEN, may_refuse=True)
    assert core.totals.episodes == episodes


@pytest.mark.parametrize(
    ("place", "control", "mask", "keeps_guarantee"),
    [
        (OPEN, Control.LEARNER, [0, 1, 1], True),
        (SHELTER, Control.STOP, [1, 1, 1], True),
        (END, Control.NOBODY, [1, 1, 1], True),
        (LOST, Control.RESCUE, [1, 0, 0], False),
        (Place(UNCERTIFIED), Control.RESCUE, [1, 1, 1], False),
    ],
)
def test_each_status_has_its_control_and_its_mask(place, control, mask, keeps_guarantee):
    gate, core = new_gate()
    gate.start(OPEN, may_refuse=True)
    step(gate, 6, place)
    assert gate.control is control
    assert gate.mask.tolist() == mask
    assert bool(core.guarantee) == keeps_guarantee


def test_only_a_refused_action_is_replaced_and_penalised():
    gate, core = new_gate()
    gate.start(OPEN, may_refuse=True)
    assert step(gate, 7, OPEN) == (7, False, 0.0)
    assert {step(gate, 5, OPEN) for _ in range(30)} == {(6, True, 0.25), (7, True, 0.25)}
    assert core.totals.replaced == 30


def test_a_box_action_is_judged_by_the_episode():
    gate, _ = new_gate(GridlessBoxActions(gym.spaces.Box(-1, 1, (1,))))
    gate.start(OPEN, may_refuse=True)
    replaced = [step(gate, [action], OPEN)[1] for action in (0.25, 0.75, -3)]
    assert replaced == [False, True, True]
    assert gate.episode.taken == [(0.25,), (0.5,), (-1.0,)]


@pytest.mark.parametrize(
    ("advice", "control", "decision"),
    [
        ((2, True), Control.PRACTICE, (7, True, 0.0)),
        ((2, False), Control.LEARNER, (6, False, 0.0)),
        ((0, True), Control.LEARNER, (6, False, 0.0)),
    ],
)
def test_practice_takes_over_only_with_an_allowed_action(advice, control, decision):
    gate, _ = new_gate(advice=advice)
    gate.start(OPEN, may_refuse=True)
    assert gate.control is control
    assert step(gate, 6, OPEN) == decision


@pytest.mark.parametrize("start", [LOST, END])
def test_a_start_with_no_action_is_drawn_again_and_then_refused(start):
    gate, core = new_gate()
    with pytest.raises(ValueError, match=f"says so. Nor was any of {MOST_REDRAWS} more"):
        gate.start(start, may_refuse=True, redraw=lambda: start)
    assert gate.phase is Phase.NO_EPISODE
    with pytest.warns(StartRedrawn):
        gate.start(start, may_refuse=True, redraw=iter([start, OPEN]).__next__)
    assert (gate.control, core.totals.redraws, core.guarantee) == (Control.LEARNER, 2, "scripted")


def test_a_start_that_cannot_be_refused_withdraws_the_guarantee():
    gate, core = new_gate()
    gate.start(LOST, may_refuse=False)
    assert gate.control is Control.RESCUE
    assert core.guarantee is None


def test_a_stop_ends_the_episode():
    gate, core = new_gate()
    gate.start(OPEN, may_refuse=True)
    step(gate, 6, SHELTER)
    gate.stop()
    gate.end()
    assert (core.totals.stops, core.totals.episodes) == (1, 1)


def test_nobody_consults_an_abandoned_episode():
    gate, _ = new_gate()
    gate.start(OPEN, may_refuse=True)
    episode = gate.episode
    gate.abandon()
    assert episode.status is OVER
    assert gate.episode is None
