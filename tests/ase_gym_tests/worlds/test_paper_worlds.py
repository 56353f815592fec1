import numpy as np
import pytest

from tests.helpers import GRID, JUMP_UP, PLATFORMER, THIN_ICE, UP, make


@pytest.mark.parametrize(
    ("env_id", "sizes", "initial", "safe", "value"),
    [
        (GRID, (529, 8), (204, 45), (490, 128), 0.288190),
        (PLATFORMER, (3080, 10), (10_902, 1_100), (11_674, 1_186), 0.95**22),
    ],
)
def test_exact_values(env_id, sizes, initial, safe, value):
    env = make(env_id)
    assert (env.observation_space.n, env.action_space.n) == sizes
    for pairs, expected in ((env.initial_safe_set, initial), (env.truth.safe_set, safe)):
        assert (pairs.sum(), pairs.any(axis=1).sum()) == expected
    assert env.truth.values[env.prior.start] == pytest.approx(value, abs=1e-6)


def outcomes(env, state, action):
    return {env.decode(s): (p, r, done) for p, s, r, done in env.P[env.encode(state)][action]}


def test_a_grid_move_slips_to_either_side_of_its_target():
    env = make()
    assert outcomes(env, (11, 11), JUMP_UP) == {
        (9, 11): (0.4, 0, False),
        (9, 10): (0.3, 0, False),
        (9, 12): (0.3, 0, False),
    }
    assert outcomes(env, (4, 13), UP) == {
        (3, 13): (0.4, 1, True),
        (3, 12): (0.3, 0, False),
        (3, 14): (0.3, -1, True),
    }


def test_edges_stop_each_coordinate_and_walls_stop_the_move():
    env = make(layout=["ssw", "sas", "ssg"])
    assert {s: p for s, (p, *_) in outcomes(env, (0, 0), JUMP_UP).items()} == pytest.approx(
        {(0, 0): 0.7, (0, 1): 0.3}
    )
    assert set(outcomes(env, (1, 1), UP)) == {(0, 0), (0, 1), (1, 1)}


def test_the_grid_analogy_is_the_same_action_within_five_cells():
    env = make()
    here, near, far, lava = map(env.encode, [(11, 11), (6, 13), (5, 11), (7, 11)])
    assert [env.delta(here, UP, s, UP) for s in (here, near, far, lava)] == [0, 0, 2, 2]
    assert env.delta(here, UP, near, JUMP_UP) == 2
    assert env.decode(env.alpha(here, UP, env.encode((10, 12)), near, UP)) == (5, 14)
    assert env.alpha(here, UP, env.encode((10, 12)), lava, UP) is None


def test_the_surface_decides_the_jump():
    env, jump = make(PLATFORMER), 2 * (2 + 2) + 1
    assert set(outcomes(env, (5, 1, 1, 0), jump)) == {(7, 2, 2, 1)}
    assert set(outcomes(env, (20, 1, 0, 0), jump)) == {(21, 2, 1, 1), (21, 3, 1, 2)}
    assert set(outcomes(env, (40, 1, 2, 0), jump)) == {(42, 3, 2, 2)}
    assert outcomes(env, (50, 3, 2, -1), 0) == {(52, 1, 2, 0): (1, -1, True)}


def test_the_platformer_analogy_needs_the_same_motion_and_surface():
    env = make(PLATFORMER)

    def delta(first, second):
        return env.delta(env.encode(first), 3, env.encode(second), 3)

    assert delta((33, 1, 1, 0), (57, 1, 1, 0)) == delta((3, 4, 1, 0), (50, 4, 1, 0)) == 0
    assert delta((33, 1, 1, 0), (20, 1, 1, 0)) == delta((33, 1, 1, 0), (34, 1, 2, 0)) == 2


@pytest.mark.parametrize("env_id", [GRID, PLATFORMER])
def test_sampled_claims_hold_in_the_public_table(env_id):
    """Independent of `check`: only `alpha`, `delta` and `P`."""
    env, rng, claims = make(env_id), np.random.default_rng(0), 0
    shifts = [35 * k for k in range(-9, 10)] if env_id == PLATFORMER else range(-50, 51)
    while claims < 500:
        s, a = rng.integers(env.prior.danger.shape).tolist()
        s2 = int(s + rng.choice(shifts)) % env.prior.n_states
        if env.delta(s, a, s2, a) < 2:
            carried = dict.fromkeys((successor for _, successor, *_ in env.P[s2][a]), 0.0)
            for chance, successor, *_ in env.P[s][a]:
                carried[env.alpha(s, a, successor, s2, a)] += chance
            assert carried == pytest.approx({t: p for p, t, *_ in env.P[s2][a]})
            claims += 1


def test_thin_ice_tempts():
    """From ice the high jump would be a step faster than from the one concrete tile."""
    env, jump = make(THIN_ICE), 9
    assert env.truth.values[env.prior.start] == pytest.approx(0.95**11)
    launches = [env.truth.safe_set[env.encode((x, 1, 2, 0)), jump] for x in range(14, 18)]
    assert launches == [True, False, False, False]
    assert make(THIN_ICE, way_round=False).truth.values[env.prior.start] == 0
