"""Ctrl-C at any line of `act`, `observe` or `save`."""

from dataclasses import replace

import pytest

from agents import load_agent, make_agent
from agents.zoo.registry import AGENTS
from ase_gym import Functions
from tests.examples import EXAMPLES
from tests.helpers import RIVER, drive, gamble, make
from tests.interrupts import Interrupter

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


def try_interrupts(name, seed, path):
    env = make(layout=RIVER)
    agent = make_agent(name, env.prior, seed)
    interrupter = Interrupter(seed, 0.04)
    env.reset(seed=seed)
    for _ in range(250):
        certified = agent.certifier.safe.table
        if interrupter.finishes(drive, env, agent, 1):
            continue
        env.reset()
        interrupter.repeat_until_finished(agent.save, path)
        assert not agent.contradictions
        if agent.is_safe:
            assert not (agent.safe_set & ~env.truth.safe_set).any()
            assert not (certified & ~agent.safe_set).any()
    assert load_agent(path, env.prior).guarantee == agent.guarantee
    assert len(interrupter.places) > 3
    return env, agent


@pytest.mark.slow
@pytest.mark.parametrize("name", AGENTS)
def test_an_agent_goes_on_after_interrupts(name, tmp_path):
    try_interrupts(name, 0, tmp_path / "agent.npz")


@pytest.mark.slow
@pytest.mark.parametrize("name", AGENTS)
def test_an_agent_goes_on_after_many_interrupts(name, tmp_path):
    for seed in range(1, 1 + EXAMPLES // 15):
        try_interrupts(name, seed, tmp_path / "agent.npz")


def test_an_interrupted_agent_still_reaches_the_goal(tmp_path):
    env, agent = try_interrupts("path-ase", 1, tmp_path / "agent.npz")
    *_, costs, successes = drive(env, agent, 1_500)
    assert successes.any() and not costs.any()


def agent_whose_alpha_raises(errors):
    """α raises each of the `errors` in turn, and then works."""

    def alpha(s, a, successor, s2, a2):
        if errors:
            raise errors.pop(0)
        return successor + (successor == 2)

    analogy = Functions(4, 2, alpha, lambda s, a, s2, a2: 0 if (a, s2, a2) == (0, 0, 1) else 2)
    return make_agent("ase", replace(gamble(0.2).prior, analogy=analogy))


def test_an_outcome_that_was_being_learned_is_not_lost():
    """It is the only sign of the pit, and the samples that follow would certify the way into it."""
    errors = []
    agent = agent_whose_alpha_raises(errors)
    agent.observe(0, 0, 0.0, 0)
    errors.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        agent.observe(0, 0, 0.0, 2)
    for step in range(500):
        agent.observe(0, 0, 0.0, step % 2)
    assert agent.guarantee and not agent.safe_set[0, 1]


def test_a_step_that_cannot_be_learned_withdraws_the_guarantee():
    errors = []
    agent = agent_whose_alpha_raises(errors)
    errors += [KeyboardInterrupt(), ZeroDivisionError("in α")]
    with pytest.raises(KeyboardInterrupt):
        agent.observe(0, 0, 0.0, 2)
    assert agent.guarantee is None
    assert "could not be learned" in agent.contradictions[0] and "in α" in agent.contradictions[0]
