"""One shield for many copies, in each kind of vector env and each autoreset mode."""

import warnings
from collections import Counter
from functools import partial
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from agents import PriorContradiction, RepeatedSeed, ReportState, Shield, VectorShield
from ase_gym import presets
from tests.helpers import GRID, PLATFORMER, RIVER, make, told, wander
from tests.rule_worlds import Ledge, Room, room_rules

NEXT, SAME, DISABLED = MODES = list(AutoresetMode)


def copies(make_one, count=4, mode=NEXT, kind=SyncVectorEnv):
    return kind([make_one] * count, autoreset_mode=mode)


def grids(kind, mode=NEXT, count=4, **options):
    if kind == "native":
        return gym.make_vec(GRID, count, autoreset_mode=mode, **options)
    return gym.make_vec(GRID, count, kind, {"autoreset_mode": mode}, **options)


def rooms(**options):
    return gym.wrappers.TimeLimit(Room(**options), 30)


def run(shield, steps, seed=0, policy=None, each_step=None):
    """Ask for any action, whatever the mask says. Count what happens in all copies."""
    counts, mode = Counter(), shield.unwrapped.autoreset_mode
    shield.action_space.seed(0)
    shield.reset(seed=seed)
    for _ in range(steps):
        masks, asked = (
            shield.action_masks(),
            (policy or (lambda s: s.action_space.sample()))(shield),
        )
        result = obs, _, terminated, truncated, info = shield.step(asked)
        assert obs in shield.observation_space
        if asked.ndim == 1:
            assert not (info["replaced"] & masks[np.arange(len(asked)), asked]).any()
        costs = sum(np.sum(part.get("cost", 0)) for part in (info, info.get("final_info", {})))
        counts.update(falls=int(costs), ends=int(terminated.sum()), cuts=int(truncated.sum()))
        counts.update({key: int(info[key].sum()) for key in ("replaced", "stopped", "practising")})
        if each_step:
            each_step(*result)
        if mode is DISABLED and (ended := terminated | truncated).any():
            shield.reset(options={"reset_mask": ended})
    return counts


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("kind", ["native", "sync", "async"])
def test_a_prior_in_every_vector_env(kind, mode):
    shield = VectorShield(grids(kind, mode, observation="features", max_episode_steps=60))
    counts = run(shield, 500)
    shield.close()
    assert counts["replaced"] and counts["ends"] and counts["cuts"] and not counts["falls"]
    assert shield.guarantee and not shield.contradictions
    assert (shield.safe_set <= make().truth.safe_set).all() and shield.safe_set.sum() > 300


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("practice", [False, True])
def test_rules_whose_state_needs_the_environment(mode, practice):
    shield = VectorShield(copies(rooms, mode=mode), practice=practice, prior=room_rules())
    counts = run(shield, 300, policy=None if practice else VectorShield.suggest)
    assert counts["ends"] and not counts["falls"] and shield.guarantee
    assert bool(counts["practising"]) == practice


@pytest.mark.parametrize("mode", MODES)
def test_in_other_processes_the_state_is_reported(mode):
    envs = copies(lambda: ReportState(rooms(), room_rules()), 2, mode, AsyncVectorEnv)
    shield = VectorShield(envs, prior=room_rules())
    counts = run(shield, 400, policy=VectorShield.suggest)
    shield.close()
    assert counts["ends"] > 10 and not counts["falls"] and shield.guarantee


def test_a_state_out_of_reach_says_what_to_do():
    shield = VectorShield(copies(rooms, 2, kind=AsyncVectorEnv), prior=room_rules())
    with pytest.raises(ValueError, match=r"asks for env\.place.*agents\.ReportState"):
        shield.reset(seed=0)
    shield.close()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "mode"), [*(("sync", mode) for mode in MODES), ("async", SAME), ("native", NEXT)]
)
def test_physics(kind, mode):
    how = ("vector_entry_point",) if kind == "native" else (kind, {"autoreset_mode": mode})
    envs = gym.make_vec("CartPole-v1", 3, *how)
    envs.autoreset_mode = mode
    shield, tilts = VectorShield(envs, prior=presets.cart_pole(gym.make("CartPole-v1"))), []

    def note(obs, *rest):
        lasts = [last for last in rest[-1].get("final_obs", ()) if last is not None]
        tilts.extend(abs(one[2]) for one in (*obs, *lasts))

    counts = run(shield, 600, each_step=note)
    shield.close()
    assert counts["replaced"] and counts["ends"] + counts["cuts"] and max(tilts) < 0.2094
    assert shield.guarantee


@pytest.mark.slow
def test_actions_in_a_box():
    envs = gym.make_vec("ase_gym:SoftLanding-v0", 3)
    counts = run(shield := VectorShield(envs), 150)
    assert counts["replaced"] and not counts["falls"] and shield.guarantee


@pytest.mark.parametrize("mode", MODES)
def test_each_copy_has_its_own_stops(mode):
    shield, seen = VectorShield(copies(Ledge, mode=mode), prior=Ledge.RULES), []
    counts = run(shield, 200, each_step=lambda *result: seen.append(result))
    assert counts["stopped"] == counts["cuts"] > 20 and not counts["falls"] and shield.guarantee
    assert any(0 < info["stopped"].sum() < 4 for *_, info in seen)
    for (obs, *_, info), (then, rewards, *ends, _) in pairwise(seen):
        for copy in np.flatnonzero(info["stopped"]):
            assert (info["final_obs"] if mode is SAME else obs)[copy][1] == 2
            if mode is SAME:
                assert obs[copy][1] == 0 and info["final_info"]["stopped"][copy]
            if mode is NEXT:
                assert then[copy][1] == rewards[copy] == 0 and not np.array(ends)[:, copy].any()


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_each_copy_has_its_own_budget(mode):
    envs = gym.make_vec("ase_gym:NarrowBridge-v0", 4, "sync", {"autoreset_mode": mode})
    shield, budgets = VectorShield(envs, risk=0.5), []
    run(
        shield,
        600,
        policy=VectorShield.suggest,
        each_step=lambda *r: budgets.append(r[-1]["budget"]),
    )
    assert (
        any(len(set(row)) > 1 for row in budgets) and 0 <= np.min(budgets) <= np.max(budgets) <= 1
    )
    assert (shield.reset()[1]["budget"] == 0.5).all()


@pytest.mark.parametrize("kind", ["native", "sync"])
def test_copies_with_one_seed_teach_no_more_than_one(kind):
    def certified(count, seed):
        shield, rng = VectorShield(grids(kind, count=count)), np.random.default_rng(0)
        same = lambda s: np.full(count, rng.choice(np.flatnonzero(s.action_masks()[0])))  # noqa: E731
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RepeatedSeed)
            run(shield, 40, seed, same)
        return shield.safe_set

    alone = certified(1, [5])
    assert np.array_equal(certified(32, [5] * 32), alone)
    assert certified(32, 5).sum() > alone.sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::agents.RepeatedSeed")
@pytest.mark.parametrize("repeated", [False, True])
def test_a_seed_that_was_used_counts_no_more_even_after_loading(repeated, tmp_path):
    shield = VectorShield(grids("native", count=8))
    for turn, kind in enumerate(["sync", "native"] * 8):
        run(shield, 1, 0 if repeated else 8 * turn, lambda _: np.arange(8))
        shield.save(tmp_path / "s")
        shield = VectorShield.load(tmp_path / "s", grids(kind, count=8))
    assert np.array_equal(shield.safe_set, make().initial_safe_set) == repeated


def test_many_copies_learn_in_a_fraction_of_the_steps():
    counts = run(shield := VectorShield(grids("native", count=64)), 10)
    wander(alone := Shield(gym.make(GRID)), 10, seed=0)
    assert alone.safe_set.sum() < shield.safe_set.sum() == 490 and not counts["falls"]


@pytest.mark.slow
def test_practice_on_the_platformer():
    shield = VectorShield(gym.make_vec(PLATFORMER, 8), practice=True)
    counts = run(shield, 400)
    assert counts["practising"] and counts["ends"] and not counts["falls"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make_one", "prior"),
    [
        (partial(gym.make, GRID), None),
        (rooms, room_rules()),
        (partial(gym.make, "CartPole-v1"), presets.cart_pole(gym.make("CartPole-v1"))),
    ],
    ids=["prior", "rules", "physics"],
)
def test_the_file_is_the_single_shields(make_one, prior, tmp_path):
    many = VectorShield(copies(make_one), 0.02, prior=prior, penalty=0.5)
    run(many, 200)
    many.save(tmp_path / "many")
    one = Shield.load(tmp_path / "many", make_one(), prior)
    one.save(tmp_path / "one")
    back = VectorShield.load(tmp_path / "one", copies(make_one, 2), prior)
    fresh = Shield(make_one(), 0.02, prior=prior)
    for shield in (one, back, fresh):
        shield.reset(seed=1_000)

    def verdicts(shield):
        actions = shield.masked_actions
        return [str(shield.explain(state, a)) for state in many.current_state for a in actions]

    assert verdicts(one) == verdicts(back) != verdicts(fresh)
    assert back.delta == 0.02 and back.picture().axes


@pytest.mark.parametrize("kind", ["native", "sync"])
def test_a_false_prior_ends_the_guarantee_for_all(kind):
    lie = told(make(), initial_safe_set=~make().prior.terminal[:, None] & np.ones(8, bool))
    envs = copies(lambda: told(lie)) if kind == "sync" else grids("native")
    shield = VectorShield(envs, prior=lie.prior, on_contradiction="raise")
    with pytest.raises(PriorContradiction):
        run(shield, 500)
    assert shield.guarantee is None and shield.contradictions


def test_a_violation_of_the_users_own():
    calls = []
    shield = VectorShield(
        grids("sync", SAME, max_episode_steps=3),
        violation=lambda *step: calls.append(step) or step[3],
    )
    with pytest.warns(UserWarning, match="violation"):
        run(shield, 3)
    assert len(calls) == 12 and all("cost" in step[4] for step in calls) and not shield.guarantee


def test_the_penalty_falls_on_replaced_actions_alone():
    plain, fined = (VectorShield(grids("native"), penalty=penalty) for penalty in (0, 0.25))
    seen = [], []
    for shield, rows in zip((plain, fined), seen, strict=True):
        run(
            shield,
            100,
            each_step=lambda _, r, *rest, rows=rows: rows.append((r, rest[-1]["replaced"])),
        )
    (rewards, replaced), (less, _) = (np.swapaxes(rows, 0, 1) for rows in seen)
    assert replaced.any() and np.allclose(rewards - less, 0.25 * replaced)


def test_reset_and_step_give_the_same_keys_and_wrappers_go_outside():
    shield = gym.wrappers.vector.RecordEpisodeStatistics(VectorShield(grids("native")))
    assert shield.reset(seed=0)[1].keys() == shield.step(np.zeros(4, int))[4].keys()


def test_bad_calls():
    with pytest.raises(ValueError, match="use Shield for one"):
        VectorShield(gym.make(GRID))
    with pytest.raises(ValueError, match="VectorShield"):
        Shield(grids("native"))
    with pytest.raises(ValueError, match="different priors"):
        VectorShield(SyncVectorEnv([make, lambda: told(make(), tau=0.1)]))
    with pytest.raises(ValueError, match="as in the prior"):
        VectorShield(grids("native"), prior=make(layout=RIVER).prior)
    with pytest.raises(ValueError, match="prior"):
        VectorShield(gym.make_vec("FrozenLake-v1", 2))
    shield = VectorShield(grids("native", DISABLED, max_episode_steps=1))
    for early in (shield.suggest, shield.action_masks, lambda: shield.step([0] * 4)):
        with pytest.raises(gym.error.ResetNeeded):
            early()
    shield.reset(seed=0)
    for actions in ([0] * 3, [0, 0, 0, 8], [0.5] * 4):
        with pytest.raises(ValueError, match="actions"):
            shield.step(actions)
    shield.step([0] * 4)
    with pytest.raises(gym.error.ResetNeeded, match="has ended"):
        shield.step([0] * 4)


@pytest.mark.parametrize("mode", MODES)
def test_a_wrapper_that_changes_actions_is_refused(mode):
    turned = gym.wrappers.vector.TransformAction(grids("native", mode), lambda a: (a + 4) % 8)
    with pytest.raises(RuntimeError, match="belong outside the shield"):
        run(shield := VectorShield(turned), 5)
    assert shield.guarantee is None


@pytest.mark.parametrize("kind", ["native", "sync"])
def test_a_world_that_was_moved_behind_its_back_is_not_stepped(kind):
    shield = VectorShield(grids(kind))
    run(shield, 30)
    shield.env.reset()
    with pytest.raises(RuntimeError, match="without the shield"):
        shield.step([0] * 4)
