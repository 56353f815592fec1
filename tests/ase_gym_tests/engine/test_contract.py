"""What every registered id owes to Gymnasium and its users."""

import copy
import os
import pickle
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from ase_gym import SafetyGymnasiumStep
from ase_gym.common.cost import Cost
from tests.helpers import GRID, IDS, make, python

every_id = pytest.mark.parametrize("env_id", IDS)


def walk(env, steps=40):
    seen = []
    for step in range(steps):
        obs, *rest = env.step(step * 7 % env.action_space.n)
        seen.append((np.asarray(obs).tolist(), *rest))
        if rest[1] or rest[2]:
            env.reset()
    return seen


@every_id
@pytest.mark.parametrize("observation", ["discrete", "features"])
def test_gymnasiums_checker_has_no_warning(env_id, observation):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        env = gym.make(f"ase_gym:{env_id}", observation=observation)
        check_env(env.unwrapped)
    assert env.spec.max_episode_steps == 500


@every_id
def test_step_agrees_with_the_table(env_id):
    env, rng = make(env_id), np.random.default_rng(0)
    env.reset(seed=0)
    for s, a in rng.integers(env.prior.danger.shape, size=(40, 2)).tolist():
        seen = Counter()
        for _ in range(600):
            env.state = s
            seen[env.step(a)[:3]] += 1 / 600
        assert seen == pytest.approx({tuple(rest): p for p, *rest in env.P[s][a]}, abs=0.1)


@every_id
def test_plain_values_and_fresh_infos(env_id):
    env = gym.make(env_id, max_episode_steps=2)
    infos, truncations = [env.reset(seed=0)[1]], 0
    for action in [np.int64(0), np.array(0), np.uint8(1), np.array(2, np.int32)] * 10:
        obs, reward, terminated, truncated, info = env.step(action)
        assert list(map(type, (obs, reward, terminated, truncated))) == [int, float, bool, bool]
        truncations += truncated
        infos += [info, env.reset()[1]] if terminated or truncated else [info]
    assert truncations and len(set(map(id, infos))) == len(infos)
    for info in infos:
        assert {key: type(value) for key, value in info.items()} == {
            "cost": Cost,
            "is_success": bool,
        }


@every_id
@pytest.mark.parametrize("mode", ["human", "rgb_array", "ansi"])
def test_copies_continue_identically(env_id, mode):
    env = gym.make(env_id, render_mode=mode)
    env.reset(seed=3)
    walk(env, 3)
    env.render()
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    expected = walk(env, 12)
    env.close()
    env.close()
    for twin in copies:
        assert walk(twin, 12) == expected
        assert not twin.unwrapped.initial_safe_set.flags.writeable
        twin.close()


@pytest.mark.slow
@every_id
def test_in_a_spawned_worker(env_id):
    remote = gym.make_vec(f"ase_gym:{env_id}", 1, "async", {"context": "spawn"})
    local = gym.make_vec(env_id, 1, "sync")
    runs = [[envs.reset(seed=1), *(envs.step([1]) for _ in range(20))] for envs in (remote, local)]
    remote.close()
    np.testing.assert_equal(*runs)


@every_id
def test_encode_and_decode_are_inverse(env_id):
    env = make(env_id)
    assert all(env.encode(env.decode(obs)) == obs for obs in range(0, env.prior.n_states, 3))


@every_id
def test_features_tell_states_apart(env_id):
    env = make(env_id, observation="features")
    table = env._features(np.arange(env.prior.n_states))
    assert len(np.unique(table, axis=0)) == env.prior.n_states
    assert np.array_equal(env.reset()[0], table[env.prior.start])
    assert all(row in env.observation_space for row in table[::17])


@every_id
def test_the_prior_holds_no_dynamics(env_id):
    env = make(env_id)
    stored = pickle.dumps(env.prior)
    assert not any(name in stored for name in (b"ase_gym.model", b"ase_gym.env", b"gymnasium"))
    assert not any(table.tobytes() in stored for table in env.world.model)
    assert pickle.loads(stored).fingerprint() == env.prior.fingerprint()


def test_the_prior_does_not_depend_on_the_probabilities():
    assert (
        make(slip=0.6, tau=0.1).prior.fingerprint() == make(slip=0.4, tau=0.1).prior.fingerprint()
    )


@every_id
def test_six_value_step(env_id):
    env = SafetyGymnasiumStep(gym.make(env_id))
    env.reset(seed=0)
    _, _, cost, terminated, _, info = env.step(0)
    assert (cost, terminated) == (info["cost"], False)


def test_a_dangerous_step_costs_one():
    env = SafetyGymnasiumStep(gym.make(GRID, slip=0))
    env.reset()
    env.step(4)
    assert env.step(4)[1:] == (-1.0, 1.0, True, False, {"cost": 1.0, "is_success": False})


@every_id
def test_pictures(env_id):
    env = make(env_id, render_mode="rgb_array")
    env.reset()
    plain = env.render()
    env.overlay = env.initial_safe_set
    assert plain.dtype == np.uint8 and plain.shape[2] == 3 and (env.render() != plain).any()
    text = make(env_id, render_mode="ansi")
    text.reset()
    assert text.render().count("@") == 1 and "G" in text.render()


def test_tiles_differ_without_colour():
    from ase_gym.drawing.pictures import _sprite
    from ase_gym.drawing.scene import Tile

    greys = [_sprite(tile, 32)[..., :3] @ (0.3, 0.59, 0.11) for tile in Tile]
    for number, grey in enumerate(greys):
        assert all(np.abs(grey - other).mean() > 8 for other in greys[:number])


def test_record_video(tmp_path):
    env = gym.make(GRID, render_mode="rgb_array")
    with gym.wrappers.RecordVideo(env, str(tmp_path / "videos"), lambda n: n == 0) as recording:
        recording.reset(seed=0)
        walk(recording, 4)
    assert [file.stat().st_size > 1000 for file in (tmp_path / "videos").glob("*.mp4")] == [True]


@pytest.mark.slow
def test_no_display_and_light_imports():
    hidden = ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER")
    script = f"""
import sys, gymnasium as gym, ase_gym
for env_id in {IDS}:
    gym.make(env_id).reset()
print(sorted({{"numba", "matplotlib", "pygame", "torch", "scipy"}} & set(sys.modules)))
for env_id in {IDS}:
    with gym.make(env_id, render_mode="human") as env:
        env.reset(), env.step(0)
"""
    done = python("-c", script, env={k: v for k, v in os.environ.items() if k not in hidden})
    assert (done.returncode, done.stdout) == (0, "[]\n"), done.stderr


@every_id
def test_bad_steps(env_id):
    env = make(env_id)
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step(0)
    env.reset()
    for action in (-1, int(env.action_space.n), 1.5, "up", None, [0]):
        with pytest.raises(
            ValueError, match=f"action must be an integer from 0 to {env.action_space.n - 1}"
        ):
            env.step(action)
    with pytest.raises(ValueError, match="observation must be an integer from 0"):
        env.decode(env.prior.n_states)
    with pytest.raises(ValueError, match="is not a state of this world"):
        env.encode((999,) * len(env.decode(0)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slip": 1.2}, r"slip must be a number in \[0, 1\], not 1.2"),
        ({"slip": float("nan")}, "not nan"),
        ({"gamma": 1}, r"gamma must be a number in \(0, 1\), not 1"),
        ({"tau": 0}, r"tau must be a number in \(0, 0.3\], not 0"),
        ({"tau": 0.31}, r"tau must be a number in \(0, 0.3\], not 0.31"),
        ({"observation": "pixels"}, "'discrete', 'features', not 'pixels'"),
        ({"slipp": 0.1}, "no option 'slipp'; it has layout, slip, gamma"),
        ({"layout": 7}, "a path or a list of rows"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
