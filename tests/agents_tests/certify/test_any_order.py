"""The public API in any order, on odd but true priors, held against a plain proof and the truth."""

import copy
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from agents import Mode, PriorContradiction, RepeatedSeed, Shield, load_agent, make_agent
from ase_gym import check
from tests.helpers import RIVER, SEEDS, drive, make
from tests.odd_worlds import odd_env
from tests.plain_proof import PlainProof

SAFE = ["path-ase", "ase", "undirected-ase", "safe-r-max", "safe-epsilon-greedy", "safe-mbie"]
OPTIONS = [{}, {}, {"pac": True}, {"pooling": False}, {"certainty": False}, {"replan_every": 7}]
DELTA = 1e-7
ANY = st.integers(0, 10**6)


def through_a_file(owner, load):
    with tempfile.TemporaryDirectory() as folder:
        owner.save(Path(folder, "saved"))
        return load(Path(folder, "saved"))


class Machine(RuleBasedStateMachine):
    """`self.subject` is an agent or a shield."""

    def begin(self, seed):
        self.quiet = warnings.catch_warnings()
        self.quiet.__enter__()
        warnings.simplefilter("error")
        for category in (PriorContradiction, RepeatedSeed):
            warnings.simplefilter("ignore", category)
        self.env = odd_env(seed)
        self.prior, self.proof = self.env.prior, PlainProof(self.env.prior, DELTA)
        self.before, self.report = self.prior.initial_safe_set, check(self.env)

    def teardown(self):
        if hasattr(self, "quiet"):
            self.quiet.__exit__(None, None, None)

    @rule(state=ANY, action=ANY)
    def explain(self, state, action):
        pair = state % self.prior.n_states, action % self.prior.n_actions
        assert self.subject.explain(*pair).certified == self.subject.safe_set[pair]

    @invariant()
    def the_set_grows_inside_what_is_proven(self):
        safe = self.subject.safe_set
        assert (self.before <= safe).all() and (safe <= self.proof.safe_set()).all()
        assert (safe <= self.env.truth.safe_set).all()
        self.before = safe.copy()

    @invariant()
    def only_a_wrong_reach_is_contradicted_and_nothing_rests_on_it(self):
        said = self.subject.contradictions
        assert all(text.endswith("prior: it ends outside the reach") for text in said)
        assert self.subject.guarantee and not (said and self.report.ok)


class AgentMachine(Machine):
    """The twin observes the same steps, and is never asked, saved or loaded."""

    @initialize(seed=SEEDS, name=st.sampled_from(SAFE), options=st.sampled_from(OPTIONS))
    def make(self, seed, name, options):
        self.begin(seed)
        self.subject, self.twin = (
            make_agent(name, self.prior, seed, delta=DELTA, **options) for _ in range(2)
        )
        self.env.reset(seed=seed)

    def observe(self, env, action, cut=False):
        state = env.state
        successor, reward, ended, _, info = env.step(action)
        for agent in (self.subject, self.twin):
            agent.observe(state, action, reward, successor, ended, cut, violation=info["cost"] > 0)
        self.proof.see(state, action, successor)
        if ended or cut:
            env.reset()
        return info

    @rule(steps=st.integers(1, 60), cut=st.booleans())
    def run(self, steps, cut):
        for left in reversed(range(steps)):
            action = self.subject.act(self.env.state)
            assert action == self.twin.act(self.env.state)
            assert not self.observe(self.env, action, cut and not left)["cost"]

    @rule(seed=SEEDS, steps=st.integers(1, 40))
    def show_a_log(self, seed, steps):
        """Fresh steps from anywhere, dangerous ones too, that the agent did not choose."""
        rng, elsewhere = np.random.default_rng(seed), copy.copy(self.env)
        for step in range(steps):
            elsewhere.state = int(rng.integers(self.prior.n_states - 2)) if step else 0
            self.observe(elsewhere, int(rng.integers(self.prior.n_actions)))

    @rule(states=st.lists(ANY, max_size=9))
    def act_anywhere(self, states):
        for state in np.array(states, int) % self.prior.n_states:
            action, allowed = self.subject.act(state), self.subject.safe_set[state]
            assert 0 <= action < len(allowed) and (allowed[action] or not allowed.any())

    @rule()
    def mode(self):
        assert self.subject.mode is not Mode.NO_WAY or not self.report.certifiable

    @rule()
    def reset(self):
        self.env.reset()

    @rule()
    def save_and_load(self):
        self.subject = through_a_file(self.subject, lambda file: load_agent(file, self.prior))


class ShieldMachine(Machine):
    @initialize(seed=SEEDS, practice=st.booleans())
    def make(self, seed, practice):
        self.begin(seed)
        self.subject, self.used = Shield(self.env, DELTA, practice), set()
        self.reset(0)

    @rule(seed=st.sampled_from([None, 0, 1, 2]))
    def reset(self, seed):
        self.subject.reset(seed=seed)

    @rule(seed=SEEDS, steps=st.integers(1, 80))
    def run(self, seed, steps):
        for action in np.random.default_rng(seed).integers(3, size=steps):
            mask, draw = self.subject.action_masks(), str(self.env.np_random.bit_generator.state)
            assert (mask <= self.subject.safe_set[self.env.state]).all()
            *_, ended, _, info = self.subject.step(action)
            assert mask[info["action"]] and not info["cost"] and not info["rescuing"]
            self.proof.see(*self.env.last_transition, fresh=draw not in self.used)
            self.used.add(draw)
            if ended:
                self.subject.reset()

    @rule()
    def save_and_load(self):
        self.subject = through_a_file(self.subject, lambda file: Shield.load(file, self.env))


TestAgents = pytest.mark.slow(AgentMachine.TestCase)
TestShields = pytest.mark.slow(ShieldMachine.TestCase)
TestAgents.settings = TestShields.settings = settings(stateful_step_count=20)


@pytest.mark.slow
def test_the_odd_priors_are_true_and_as_odd_as_they_should_be():
    envs = [odd_env(seed, wrong_reach=False) for seed in range(40)]
    reports = [check(env) for env in envs]
    assert all(reports) and 10 < sum(report.certifiable for report in reports) < 40
    assert {env.prior.tau for env in envs} >= {1 / 3, float(np.float32(1 / 3))}
    assert {type(env.prior.analogy).__name__ for env in envs} == {"Classes", "Functions"}


def beyond_the_proof(env, agent, steps, delta):
    proof = PlainProof(env.prior, delta)
    for step in range(steps):
        ((state,), (action,), (successor,), *_) = drive(env, agent, 1, seed=None if step else 0)
        proof.see(state, action, successor)
        if step % 10 == 0 and (agent.safe_set > proof.safe_set()).any():
            return True
    assert agent.safe_set.sum() > env.initial_safe_set.sum()
    return False


@pytest.mark.slow
def test_chains_of_analogy_stay_inside_the_plain_proof():
    env = make(layout=RIVER)
    assert not beyond_the_proof(env, make_agent("path-ase", env.prior), 100, 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::agents.PriorContradiction")
def test_the_plain_proof_catches_a_hasty_agent():
    env = make(layout=RIVER)
    hasty = make_agent("ase", env.prior, confidence="heuristic", beta=0.1)
    assert beyond_the_proof(env, hasty, 300, 0.01)


@pytest.mark.slow
@given(SEEDS)
def test_with_unlimited_samples_the_agent_certifies_all_that_the_proof_does(seed):
    env = odd_env(seed, wrong_reach=False)
    agent, proof = make_agent("safe-mbie", env.prior, replan_every=500), PlainProof(env.prior, 0.01)
    env.reset(seed=seed)
    pairs = np.argwhere(env.initial_safe_set).tolist()
    for step in range(500):
        env.state, action = state, _ = pairs[step % len(pairs)]
        successor = env.step(action)[0]
        agent.observe(state, action, 0.0, successor)
        proof.see(state, action, successor)
    assert np.array_equal(agent.safe_set, proof.safe_set()) and agent.guarantee
