"""A shield that is set up from a config, or pickled."""

import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from agents import MaskInObservation, ReportState, Shield, VectorShield
from ase_gym import check, presets
from ase_gym.worlds.safety_gymnasium_import import lack
from benchmarks.sweeps.worlds import PRESETS, make_env
from docs.sweeps.lakes import in_hole

pytestmark = pytest.mark.filterwarnings("error")
FOR_PRESETS = {
    "cart_pole": "CartPole-v1",
    "cart_pole_on_track": "CartPole-v1",
    "cliff_walking": "CliffWalking-v1",
    "frozen_lake": "FrozenLake8x8-v1",
    "inverted_pendulum": "InvertedPendulum-v5",
    "minigrid_lava": "MiniGrid-LavaGapS5-v0",
    "pendulum": "Pendulum-v1",
    "racetrack": "racetrack-barto_small-v0",
    "safety_point": "SafetyGymnasium-v0",
    "taxi": "Taxi-v4",
}


def run(shield, steps, seed=None):
    space, taken = pickle.loads(pickle.dumps(shield.action_space)), []
    space.seed(steps)
    if seed is not None:
        shield.reset(seed=seed)
    for _ in range(steps):
        step = shield.step(space.sample())
        taken.append((np.ravel(step[4]["action"]).tolist(), np.ravel(step[1]).tolist()))
        if isinstance(shield, Shield) and any(step[2:4]):
            shield.reset()
    return taken, shield.stats, shield.constants


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", [*PRESETS, "known_table"])
def test_a_pickled_preset_or_shield_does_as_the_original(name):
    if name == "safety_point" and lack():
        pytest.skip(lack())

    def make():
        env = make_env(FOR_PRESETS.get(name, "FrozenLake8x8-v1"), {"max_episode_steps": 50})
        return presets.HeldUpright(env) if name == "pendulum" else env

    preset = PRESETS.get(name) or (lambda env: presets.known_table(env, lambda *o: in_hole(*o)))
    shield = Shield(make(), prior=preset(make()))
    twin = Shield(make(), prior=pickle.loads(pickle.dumps(shield.prior)))
    assert run(shield, 70, seed=0) == run(twin, 70, seed=0)
    if name == "minigrid_lava":  # whose environment no pickle holds
        return
    twin = pickle.loads(pickle.dumps(shield))
    seed = 1 if name in ("inverted_pendulum", "safety_point") else None
    assert run(twin, 200, seed) == run(shield, 200, seed) and twin.guarantee


def test_a_world_that_a_pickle_makes_anew_must_be_reset():
    shield = Shield(gym.make("InvertedPendulum-v5"), prior=presets.inverted_pendulum)
    shield.reset(seed=0)
    with pytest.raises(gym.error.ResetNeeded):
        pickle.loads(pickle.dumps(shield)).step(np.zeros(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prior", "mode"),
    [
        ("CartPole-v1", presets.cart_pole, "sync"),
        ("CartPole-v1", presets.cart_pole_on_track, "sync"),
        ("CartPole-v1", presets.cart_pole, "vector_entry_point"),
        ("FrozenLake8x8-v1", presets.frozen_lake, "sync"),
        ("ase_gym:UnsafeGridWorld-v0", None, "vector_entry_point"),
    ],
)
def test_a_pickled_vector_shield_does_as_the_original(name, prior, mode):
    run(shield := VectorShield(make_copies(name, mode), prior=prior), 30, seed=0)
    assert run(pickle.loads(pickle.dumps(shield)), 100) == run(shield, 100)


def make_copies(name, mode):
    if mode == "sync":  # `make_vec` keeps a local function, which no pickle holds
        return gym.vector.SyncVectorEnv([partial(gym.make, name)] * 2)
    return gym.make_vec(name, 2, mode)


@pytest.mark.slow
def test_a_function_will_do_wherever_a_prior_does(tmp_path):
    shield = Shield(gym.make("CartPole-v1"), prior=presets.cart_pole)
    given = Shield(env := gym.make("CartPole-v1"), prior=presets.cart_pole(env))
    assert run(shield, 200, 0) == run(given, 200, 0) == run(gym.make(shield.spec), 200, 0)
    shield.save(tmp_path / "pole.npz")
    assert Shield.load(tmp_path / "pole.npz", env, presets.cart_pole).stats["steps"] == 200
    assert check(env, presets.cart_pole, steps=200).ok
    obs = (env := ReportState(env, presets.cart_pole)).reset()[0]
    assert env.reported_states[0] == tuple(obs[2:])


@pytest.mark.parametrize("kind", ["SyncVectorEnv", "AsyncVectorEnv"])
def test_each_copy_is_given_to_the_function(kind):
    maps = ["SFG", "FFF", "FHF"], ["SFF", "FFH", "GFF"]
    lakes = [partial(gym.make, "FrozenLake-v1", desc=rows, is_slippery=False) for rows in maps]
    envs = getattr(gym.vector, kind)(lakes)
    with pytest.raises(ValueError, match="this preset is for CartPole"):
        VectorShield(envs, prior=presets.cart_pole)
    shield = VectorShield(envs, prior=lambda env: presets.known_table(env, in_hole))
    stats = run(shield, 500, 0)[1]
    assert stats["guaranteed"] and stats["replaced"] and not stats["violations"]
    shield.close()


@pytest.mark.parametrize(
    ("prior", "complaint"),
    [
        (lambda env: None, "<lambda> must return a Prior.*not None"),
        (lambda: None, "<lambda>, given the environment, raised TypeError"),
        (presets.known_table, "needs to be told what is dangerous"),
    ],
)
def test_a_function_that_makes_no_prior_is_named(prior, complaint):
    with pytest.raises(ValueError, match=complaint):
        Shield(gym.make("FrozenLake-v1"), prior=prior)


@pytest.mark.parametrize("dtype", [bool, "float32"])
def test_a_mask_has_the_dtype_that_is_asked_for(dtype):
    shield = Shield(gym.make("ase_gym:UnsafeGridWorld-v0"))
    spec = MaskInObservation(shield, mask_dtype=dtype).spec
    env = gym.make(type(spec).from_json(spec.to_json()))
    for obs in env.reset(seed=0)[0], env.step(0)[0]:
        assert obs["action_mask"].dtype == dtype and obs in env.observation_space
    with pytest.raises(ValueError, match="mask_dtype must be"):
        MaskInObservation(shield, mask_dtype=True)
