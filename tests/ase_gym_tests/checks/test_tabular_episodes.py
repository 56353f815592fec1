"""`check` against what the environment itself shows, and what its verdict admits to."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text import CliffWalkingEnv

from ase_gym import Classes, Functions, Prior, check, from_toy_text
from ase_gym.checks import tabular_claims
from tests.helpers import GRID, env_from, make, told

CLIFF = (np.arange(48) > 36) & (np.arange(48) < 47)


def failures(report):
    return {finding.name: finding.detail for finding in report.findings if not finding.passed}


def extents(report):
    return {finding.name: finding.extent for finding in report.findings}


@pytest.fixture
def lake():
    return gym.make("FrozenLake8x8-v1"), make("SafeFrozenLake8x8-v0").prior


def test_our_own_worlds_are_tested_in_full():
    assert "The guarantee holds: everything was tested in full" in str(check(gym.make(GRID)))


def test_the_verdict_says_what_was_sampled_and_what_was_not_seen(lake):
    report = check(*lake)
    assert report.ok and "The guarantee holds" not in str(report)
    assert extents(report)["`step` follows the table"] == "sampled"
    assert extents(report)["every violation is declared"] == "not seen"
    table_only = gym.Env()
    table_only.P = lake[0].unwrapped.P
    assert extents(check(table_only, lake[1]))["episodes begin at the start"] == "not seen"


def test_the_users_environment_is_left_as_it_was(lake):
    env, prior = lake
    env.reset(seed=3)
    env.step(2)
    before = env.unwrapped.s, env.np_random.bit_generator.state
    check(env, prior)
    assert before == (env.unwrapped.s, env.np_random.bit_generator.state)


@pytest.mark.slow
def test_a_wrong_start(lake):
    env, prior = lake
    for world in (env, make("SafeFrozenLake8x8-v0")):
        assert "one begins at" in failures(check(world, replace(prior, start=1))).popitem()[1]

    class Scattered(gym.Wrapper):
        def reset(self, **settings):
            self.env.reset(**settings)
            self.unwrapped.s = 18 * (self.np_random.random() < 0.05)
            return self.unwrapped.s, {}

    assert "number=18" in failures(check(Scattered(env), prior))["episodes begin at the start"]


@pytest.mark.slow
def test_endings_that_the_prior_lacks_or_invents(lake):
    env, prior = lake
    hole, ice = (np.arange(64) == state for state in (19, 62))
    for changes, words in (
        ({"terminal": prior.terminal & ~hole, "danger": prior.doomed & ~hole}, "does not call"),
        ({"terminal": prior.terminal | ice}, "calls that state a goal"),
    ):
        found = failures(check(env, replace(prior, **changes)))
        assert words in found["episodes end at the terminal states"]


@pytest.mark.slow
def test_danger_that_only_the_cost_signal_shows(lake):
    env = make()
    blind = replace(env.prior, danger=np.zeros(529))
    assert list(failures(check(env, blind))) == ["every violation is declared"]
    env, prior = lake
    one_hole_missed = replace(prior, danger=prior.doomed & (np.arange(64) != 54))
    assert check(env, one_hole_missed).ok

    def fell(obs, reward, terminated, truncated, info):
        return terminated and not reward

    assert check(env, prior, violation=fell).ok
    found = failures(check(env, one_hole_missed, violation=fell))
    assert "number=54" in found["every violation is declared"]


def test_a_wrapper_that_adds_a_cost_or_changes_actions():
    class Toll(gym.Wrapper):
        def step(self, action):
            obs, *rest, info = self.env.step(action)
            return obs, *rest, {**info, "cost": info["cost"] + (obs == 100)}

    env = gym.make(GRID)
    assert list(failures(check(Toll(gym.make("Tightrope-v0"))))) == ["every violation is declared"]
    mirrored = gym.wrappers.TransformAction(env, lambda action: 7 - action, env.action_space)
    assert "`step` follows the table" in failures(check(mirrored))


def test_other_rewards_are_a_note_and_no_failure():
    env = make()
    report = check(env, replace(env.prior, rewards=10 * env.prior.rewards))
    assert report.ok and "note  the rewards are the environment's" in str(report)
    assert "pays 1, not 10" in str(report)


@pytest.mark.parametrize("knows_the_price", [False, True])
def test_danger_that_no_step_reaches_beside_punished_steps(knows_the_price):
    env = CliffWalkingEnv()
    prior = Prior(
        n_states=48,
        n_actions=4,
        start=36,
        rewards=lambda s, a: 0 if s == 47 else env.P[s][a][0][2] if knows_the_price else -1,
        terminal=np.arange(48) == 47,
        danger=CLIFF,
        gamma=0.9,
        tau=1,
        initial_safe_set=lambda s, a: (s, a) == (36, 3),
    )
    assert "pays -100" in failures(check(env, prior))["the declared danger is where the harm is"]


def test_a_dear_step_that_the_prior_knows_is_no_sign_of_lost_danger():
    env = env_from(
        [[[0], [1]], [[0], [1]], [[2], [2]]],
        [1.0],
        rewards=[[0, -100], [0, 0], [-1, -1]],
        danger=[0, 0, 1],
        terminal=[0, 0, 1],
        gamma=0.9,
        tau=1,
        initial_safe_set=[1, 1, 0],
    )
    assert check(env).ok


@pytest.mark.parametrize("slippery", [False, True])
def test_gymnasiums_cliff_as_it_is(slippery):
    theirs = CliffWalkingEnv(is_slippery=slippery)
    ours = from_toy_text(
        theirs.P,
        start=36,
        danger=lambda state, action, successor, reward: reward == -100,
        initial_safe_set=np.arange(48) % 12 < 3,
    )
    assert check(ours).ok and check(theirs, ours.prior, violation=lambda _, r, *__: r == -100).ok
    for state, action in np.argwhere(ours.prior.danger):
        assert ours.P[state][action] == theirs.P[state][action]
    ours.reset(seed=0)
    falls = 0
    for action in np.random.default_rng(0).integers(4, size=500):
        obs, reward, terminated, _, info = ours.step(action)
        assert info["cost"] == (reward == -100) and (not info["cost"] or obs == 36)
        falls += info["cost"]
        if terminated:
            ours.reset()
    assert falls > 10


def test_every_form_of_danger():
    table, told_by = CliffWalkingEnv().P, {"start": 36, "initial_safe_set": np.arange(48) < 37}
    falls = np.array([[table[s][a][0][2] == -100 for a in range(4)] for s in range(48)])
    falls[47] = False
    cube = falls[..., None] & (np.arange(48) == 36)
    for danger in (falls, cube, lambda s, a: falls[s, a], lambda s, a, t: cube[s, a, t]):
        assert np.array_equal(from_toy_text(table, danger=danger, **told_by).prior.danger, falls)
    with pytest.warns(UserWarning, match="no step arrives .* reward == -100"):
        assert not check(from_toy_text(table, danger=CLIFF, **told_by)).ok
    with pytest.raises(ValueError, match="danger must take"):
        from_toy_text(table, danger=lambda: True, **told_by)
    lake = gym.make("FrozenLake-v1").unwrapped
    holes = lake.desc.ravel() == b"H"
    by_state, by_step = (
        from_toy_text(lake.P, start=0, danger=danger, initial_safe_set=np.arange(16) < 4).prior
        for danger in (holes, lambda s, a, t: holes[t])
    )
    assert by_state.fingerprint() == by_step.fingerprint()


def ring(size, alpha):
    states = np.arange(size)
    return env_from(
        (states[:, None, None] + [[1], [-1]]) % size,
        [1.0],
        rewards=np.zeros(size),
        terminal=np.zeros(size),
        gamma=0.9,
        tau=1,
        initial_safe_set=lambda s, a: (s, a) in ((0, 0), (1, 1)),
        analogy=Classes(size, 2, lambda s, a: 0, alpha),
    )


@pytest.mark.parametrize(("most", "extent"), [(20_000, "in full"), (500, "sampled")])
def test_alpha_is_tested_between_any_two_members_of_a_large_class(most, extent, monkeypatch):
    monkeypatch.setattr(tabular_claims, "_MOST_DIRECT_CLAIMS", most)
    true = check(ring(80, lambda s, a, t, s2, a2: (s2 + (t - s) * (-1) ** (a != a2)) % 80))
    assert true.ok and extents(true)["every Δ claim is true"] == extent
    false = check(ring(80, lambda s, a, t, s2, a2: (s2 + (t - s) * (-1) ** (a or a2)) % 80))
    assert list(failures(false)) == ["every Δ claim is true"]


def test_claims_that_no_agent_uses_need_not_be_true():
    env = ring(4, None)
    for claimed, ok in ((1.0, True), (0.9, False)):
        analogy = Functions(4, 2, lambda s, a, t, s2, a2: t, lambda *_, d=claimed: d)
        assert check(told(env, analogy=analogy)).ok == ok


def test_rounding_hides_no_rare_successor():
    env = env_from(
        [[[0, 0], [0, 1]], [[1, 1]] * 2],
        [[[1, 0], [1 - 1e-8, 1e-8]]] * 2,
        rewards=[0, -1],
        terminal=[0, 1],
        gamma=0.9,
        tau=1e-8,
        initial_safe_set=lambda s, a: s == a == 0,
        analogy=Functions(2, 2, lambda s, a, t, s2, a2: t, lambda s, a, s2, a2: 2 * a),
    )
    assert list(failures(check(env))) == ["every Δ claim is true"]
