import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield, load_agent, make_agent
from agents.zoo.registry import AGENTS
from ase_gym import Rules, presets
from tests.helpers import PLATFORMER, RIVER, ROOT, drive, gamble, make, rewrite, wander
from tests.rule_worlds import SHORT_OF_FUEL, play, room, room_rules


def assert_continues(env, agent, file, steps):
    agent.save(file)
    twin_env, twin = copy.deepcopy(env), load_agent(file, env.prior)
    assert (type(twin), twin.options, twin.mode) == (type(agent), agent.options, agent.mode)
    assert np.array_equal(drive(twin_env, twin, steps), drive(env, agent, steps))


@pytest.mark.slow
@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize(
    "options",
    [{}, {"confidence": "heuristic", "replan_every": 13, "m": 40}, {"pac": True, "pooling": False}],
)
def test_a_loaded_agent_continues_exactly(tmp_path, name, options):
    env = make(layout=RIVER)
    agent = make_agent(name, env.prior, seed=5, **options)
    env.reset(seed=0)
    for steps in (1, 17, 60, 300, 700):
        assert_continues(env, agent, tmp_path / "agent", steps)


@pytest.mark.parametrize(("env_id", "world"), [(PLATFORMER, {}), ("Tightrope-v0", {"wind": 0.1})])
def test_in_the_middle_of_practice_on_other_worlds(tmp_path, env_id, world):
    env = make(env_id, **world)
    agent = make_agent("path-ase", env.prior)
    drive(env, agent, 31, seed=0)
    assert_continues(env, agent, tmp_path / "agent", 150)


def test_format_version_1_still_opens():
    env = make(layout=RIVER)
    agent = load_agent(ROOT / "tests/fixtures/v1/path-ase.agent", env.prior)
    assert (agent.name, agent.steps, agent.options.delta) == ("path-ase", 300, 0.02)
    assert agent.safe_set.sum() > env.initial_safe_set.sum()
    *_, costs, successes = drive(env, agent, 200, seed=0)
    assert successes.sum() > 5 and not costs.any()


def test_a_shield_of_format_version_1_still_opens():
    shield = Shield.load(ROOT / "tests/fixtures/v1/practising.shield", make(layout=RIVER))
    assert (shield.practice, shield.delta, shield.explain(42, 1).samples) == (True, 0.02, 2)
    infos = wander(shield, 300, seed=1)
    assert any(info["is_success"] for info in infos) and not any(info["cost"] for info in infos)


def test_what_version_1_certified_by_a_rounded_tau_is_withdrawn():
    env = gamble(float(np.float32(1 / 3)), chances=[1 / 3] * 3)
    with pytest.warns(UserWarning, match="withdrawn"):
        agent = load_agent(ROOT / "tests/fixtures/v1/rounded-tau.agent", env.prior)
    assert agent.explain(0, 1).samples == 2 and not agent.safe_set[0, 1] and agent.act(0) == 0


def test_an_agent_of_format_version_3_still_opens():
    env = make(layout=RIVER)
    agent = load_agent(ROOT / "tests/fixtures/v3/path-ase.agent", env.prior)
    assert (agent.steps, agent.options.delta) == (300, 0.02)
    assert drive(env, agent, 200, seed=1)[-1].sum() > 5


@pytest.mark.parametrize(
    ("name", "make_env", "prior"),
    [
        ("prior", lambda: make(layout=RIVER), None),
        ("rules", room, room_rules()),
        ("constraints", lambda: gym.make("Road-v0"), SHORT_OF_FUEL),
        ("physics", lambda: gym.make("CartPole-v1"), presets.cart_pole),
        ("equations", lambda: gym.make("CartPole-v1"), presets.cart_pole_on_track),
    ],
)
def test_a_checkpoint_of_format_version_3_still_opens(name, make_env, prior):
    loaded = Shield.load(ROOT / f"tests/fixtures/v3/{name}.shield", make_env(), prior)
    fresh = Shield(make_env(), prior=prior, risk=loaded.risk)
    fresh.reset(seed=0)
    loaded.reset(seed=0)
    if isinstance(prior, Rules):
        samples = {"rules": "seen in 16 of 20", "constraints": "seen in 13 of 17"}
        assert samples[name] in str(loaded.explain(loaded.current_state, 2))
    else:
        assert loaded.stats["certified"] > fresh.stats["certified"]
    play(loaded, 50, 0)
    assert [loaded.stats[key] for key in ("steps", "replayed", "guaranteed")] == [350, 0, 1]


def test_format_version_2_still_opens():
    folder, env = ROOT / "tests/fixtures/v2", make(layout=RIVER)
    agent = load_agent(folder / "path-ase.agent", env.prior)
    assert (agent.steps, agent.options.delta) == (300, 0.02)
    assert drive(env, agent, 200, seed=1)[-1].sum() > 5
    rules = Shield.load(folder / "rules.shield", room(), room_rules())
    assert (rules.risk, rules.penalty) == (0.05, 0.5)
    assert play(rules, 100, 1, Shield.suggest)["goals"] > 3
    pole = gym.make("CartPole-v1")
    fresh = Shield(pole, prior=presets.cart_pole(pole))
    assert (
        Shield.load(folder / "physics.shield", pole, fresh.prior).safe_set.sum()
        > 1.5 * fresh.safe_set.sum()
    )


@pytest.fixture
def saved(tmp_path):
    env = make()
    agent = make_agent("path-ase", env.prior)
    drive(env, agent, 20, seed=0)
    agent.save(tmp_path / "agent.npz")
    return tmp_path / "agent.npz"


@pytest.mark.parametrize(
    ("world", "part"),
    [({"tau": 0.1}, "tau"), ({"reach": False}, "reach"), ({"layout": RIVER}, "n_states")],
)
def test_another_prior_is_refused(saved, world, part):
    with pytest.raises(ValueError, match=f"saved with another prior; they differ in {part}"):
        load_agent(saved, make(**world).prior)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"header": {"version": 5}}, "format version 5, and this release reads up to 4"),
        ({"header": {"agent": "other"}}, "no agent 'other'"),
        ({"safe": np.ones(529 * 8, bool)}, "samples do not prove its safe set"),
        ({"transitions": np.array([[264 * 8, 999, 1]])}, "'transitions' is damaged"),
        ({"policy": np.zeros(3, int)}, "'policy' is damaged"),
        ({"late": np.zeros(3, bool)}, "'late' is damaged"),
        ({"header": {"patience": None}}, "cannot be loaded"),
    ],
)
def test_an_altered_file_is_refused(saved, changes, message):
    rewrite(saved, **changes)
    with pytest.raises(ValueError, match=message):
        load_agent(saved, make().prior)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a user's file was unpickled",)


def test_other_files_are_refused_and_never_unpickled(saved):
    whole = saved.read_bytes()
    rewrite(saved, safe=np.array([Trap()]))
    for data in (saved.read_bytes(), pickle.dumps(Trap()), b"", whole[: len(whole) // 2]):
        saved.write_bytes(data)
        with pytest.raises(ValueError, match="is not a saved agent, or is damaged"):
            load_agent(saved, make().prior)


def test_a_failed_save_keeps_the_earlier_file(saved, monkeypatch):
    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        make_agent("ase", make().prior).save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
