"""What Gymnasium's tools and other libraries expect of our worlds and of the shield."""

import copy
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.utils.play import PlayableGame

from agents import MaskInObservation, Shield
from ase_gym import presets
from tests.helpers import GRID, IDS, RIVER, make
from tests.rule_worlds import room, room_rules

EVERY_ID = [*IDS, "NarrowBridge-v0", "SoftLanding-v0", "PlanarQuadrotor-v0"]


@pytest.mark.parametrize("env_id", EVERY_ID)
@pytest.mark.parametrize("kind", [TypeError, ValueError])
def test_an_unknown_keyword_is_both_kinds_of_error(env_id, kind):
    with pytest.raises(kind, match="unexpected keyword argument 'from_pixels'"):
        gym.make(env_id, from_pixels=True)


@pytest.mark.parametrize("env_id", EVERY_ID)
def test_play_finds_the_keys(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    assert PlayableGame(env).relevant_keys
    assert all(action in env.action_space for action in env.unwrapped.get_keys_to_action().values())


@pytest.mark.parametrize("env_id", IDS)
def test_gymnasiums_checker_passes_a_shield_that_practises(env_id):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(Shield(gym.make(env_id), practice=True), skip_render_check=True)
    assert all("unwrapped version" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("env_id", EVERY_ID)
def test_the_cost_has_a_dtype_and_is_a_float_in_all_else(env_id):
    env = gym.make(env_id)
    for info in (env.reset(seed=0)[1], env.step(env.action_space.sample())[4]):
        cost = copy.deepcopy(info["cost"])
        assert cost.dtype == np.float64 and repr(cost) == str(cost) in ("0.0", "1.0")
        assert json.dumps([cost, 0 + (cost > 2), sum([cost]) > 2]) == f"[{cost}, 0, false]"
    assert gym.make_vec(env_id, 2, "sync").reset()[1]["cost"].dtype == np.float64


def test_specs_are_json(tmp_path):
    (file := tmp_path / "river.txt").write_text("\n".join(RIVER))
    env = gym.make(GRID, layout=file)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.prior.n_states == 7 * 13
    assert json.loads(gym.make_vec(GRID, 2, layout=file).spec.to_json())["kwargs"]["layout"] == str(
        file
    )
    lake = gym.make("FrozenLake8x8-v1")
    spec = Shield(lake, prior=presets.frozen_lake(lake)).spec
    assert gym.make(spec).guarantee
    with pytest.raises(ValueError, match="prior given in code, which JSON cannot hold"):
        gym.make(EnvSpec.from_json(spec.to_json()))


@pytest.mark.parametrize(
    "make_one",
    [
        lambda: Shield(gym.make(GRID)),
        lambda: Shield(gym.make("NarrowBridge-v0"), risk=0.1),
        lambda: Shield(gym.make("SoftLanding-v0")),
        lambda: Shield(gym.make("PlanarQuadrotor-v0")),
    ],
)
def test_reset_and_step_give_the_same_kinds_of_info(make_one):
    shield = make_one()
    infos = shield.reset(seed=0)[1], shield.step(shield.suggest())[4]
    first, later = ({k: (np.shape(v), np.asarray(v).dtype) for k, v in i.items()} for i in infos)
    assert first == later


def test_the_mask_in_the_observation():
    env = MaskInObservation(gym.wrappers.RecordEpisodeStatistics(Shield(gym.make(GRID))))
    obs, info = env.reset(seed=0)
    for _ in range(50):
        assert obs in env.observation_space and obs["observation"] == env.unwrapped.state
        assert np.array_equal(obs["action_mask"], info["action_mask"])
        obs, *_, info = env.step(env.action_space.sample(obs["action_mask"]))
        assert not info["replaced"]
    with pytest.raises(ValueError, match="around one Shield"):
        MaskInObservation(gym.make(GRID))


def test_the_penalty_falls_on_replaced_actions_alone():
    plain, fined = (Shield(room(), prior=room_rules(), penalty=penalty) for penalty in (0, 0.25))
    plain.reset(seed=0), fined.reset(seed=0)
    steps = [(plain.step(action % 5), fined.step(action % 5)) for action in range(50)]
    assert {(one[1] - other[1], one[4]["replaced"]) for one, other in steps} == {
        (0, False),
        (0.25, True),
    }
    with pytest.raises(ValueError, match="penalty"):
        Shield(gym.make(GRID), penalty=-1)


@pytest.fixture
def record(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))

    def record(env, steps, record_infos=True):
        env = minari.DataCollector(env, record_infos=record_infos)
        env.reset(seed=0)
        for action in np.random.default_rng(0).integers(env.action_space.n, size=steps):
            if any(env.step(action)[2:4]):
                env.reset()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return env.create_dataset("tests/run-v0")

    return record


@pytest.mark.slow
def test_a_minari_dataset_teaches_what_the_run_did(record):
    dataset = record(teacher := Shield(gym.make(GRID)), 300)
    (offline := Shield(gym.make(GRID))).learn(dataset)
    assert np.array_equal(offline.safe_set, teacher.safe_set) and offline.guarantee
    assert offline.safe_set.sum() > make().initial_safe_set.sum()
    with pytest.raises(ValueError, match="counted"):
        offline.learn(dataset)


@pytest.mark.slow
def test_a_dataset_of_features_or_from_no_shield(record):
    dataset = record(gym.make(GRID, observation="features"), 600)
    (offline := Shield(gym.make(GRID, observation="features"))).learn(dataset)
    assert offline.safe_set.sum() > make().initial_safe_set.sum() and offline.guarantee


def test_a_dataset_without_the_actions_taken_is_refused(record):
    with pytest.raises(ValueError, match="record_infos=True"):
        Shield(gym.make(GRID)).learn(record(Shield(gym.make(GRID)), 20, record_infos=False))


def test_a_dataset_cannot_show_a_state_that_needs_the_environment(record):
    lake = gym.make("FrozenLake8x8-v1")
    with pytest.raises(ValueError, match="a dataset holds only observations"):
        Shield(lake, prior=presets.frozen_lake(lake)).learn(
            record(gym.make("FrozenLake8x8-v1"), 20)
        )


@pytest.mark.parametrize("env_id", EVERY_ID)
def test_torchrl_builds_each_world_and_reads_the_cost(env_id):
    envs = pytest.importorskip("torchrl.envs")
    env = envs.GymEnv(f"ase_gym:{env_id}")
    env.set_info_dict_reader(envs.default_info_dict_reader(["cost"]))
    assert env.rollout(20, break_when_any_done=False)["next", "cost"].shape[0] == 20
