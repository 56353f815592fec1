"""Random set-ups before a judge that knows the truth. `ASE_EXAMPLES` says how many."""

import ast
from itertools import count, islice

import pytest

pytest.importorskip("stable_baselines3")

from agents.certify import draws, history, logs
from agents.certify.rules.certifier import RulesCertifier
from agents.shield import core, inspection, single, statistics
from agents.shield.vector import base
from ase_gym.prior import physics, reader
from tests.examples import EXAMPLES
from tests.helpers import ROOT
from tests.setups.setup import Setup, random_setup
from tests.setups.trial import try_setup
from tests.setups.worlds import WORLDS

STATISTICS = ("RecordEpisodeStatistics",)
ORDINARY = {
    "bare": {},
    "a log, and practice": {"log": "plain", "practice": True},
    "a new seed each time, and a load": {"seeding": "new", "event": "load"},
    "gym.make's": {"each": ("PassiveEnvChecker", "OrderEnforcing"), "outside": STATISTICS},
    "Autoreset inside": {"each": ("Autoreset",)},
    "Autoreset outside": {"outside": ("Autoreset",)},
    "SB3's of one": {"outside": ("Monitor",)},
    "CleanRL's": {"each": (*STATISTICS, "NormalizeReward"), "outside": ("FlattenObservation",)},
    "make_vec": {"shield": "VectorShield", "each": STATISTICS},
    "same step": {"shield": "VectorShield", "mode": "SameStep", "each": STATISTICS},
    "by hand": {"shield": "VectorShield", "mode": "Disabled", "event": "mask"},
    "async": {"shield": "VectorShield", "workers": "shared memory", "outside": STATISTICS},
    "make_vec_env": {"shield": "VecShield", "each": ("Monitor",), "outside": ("VecNormalize",)},
    "subprocesses": {"shield": "VecShield", "workers": "pipes", "outside": ("VecMonitor",)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_setup_is_served_in_silence(name):
    for world in WORLDS:
        setup = Setup(world, **ORDINARY[name])
        assert setup.is_ordinary and try_setup(setup) == "silent", setup


@pytest.mark.slow
@pytest.mark.parametrize("first", range(4))
def test_no_setup_gets_a_false_promise(first):
    outcomes = set()
    for seed in range(first, 2 * EXAMPLES, 4):
        try:
            outcomes.add(try_setup(setup := random_setup(seed)))
        except Exception as error:
            error.add_note(repr(setup))
            raise
    assert outcomes >= {"silent", "warned"}


def test_the_judge_shares_no_code_with_the_agents():
    for name in ("judge", "worlds"):
        nodes = ast.walk(ast.parse((ROOT / f"tests/setups/{name}.py").read_text("utf-8")))
        imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
        assert imports and not any("agents" in line for line in imports)


def _row_by_row(patch):
    """Each row is judged as it comes, in the order given."""
    learn = RulesCertifier.learn
    patch.setattr(
        RulesCertifier, "learn", lambda self, rows, *_: [learn(self, [row]) for row in rows]
    )
    patch.setattr(logs.Logs, "learn", lambda self, rows, *_, **__: self._certifier.learn(rows))


def _first_copy_only(patch):
    record = history.StepHistory.record
    patch.setattr(history.StepHistory, "record", lambda self, step: step[0] or record(self, step))


def _uninspected(patch):
    patch.setattr(inspection, "faults", lambda *_: ())
    patch.setattr(core.ShieldCore, "record_changed_action", lambda *_: "")


def _harm_from_any_reward(patch):
    of = reader.PresetUse.of
    patch.setattr(reader.PresetUse, "of", lambda *given: of(*given)._replace(tells_harm=False))


def _one_prior(patch):
    priors_of = base._priors_of
    patch.setattr(base, "_priors_of", lambda *given: priors_of(*given)[:1] * given[0].size)


def _seeds_of_reset_only(patch):
    def after_reset(self, seed, original=single.SingleDraws.after_reset):
        self._watch.generator = self._watch.current()
        self._watch.current = lambda: self._watch.generator
        original(self, seed)
        self._unrecorded = 0 if seed is None else None

    patch.setattr(single.SingleDraws, "after_reset", after_reset)


def _set(target, name, value):
    return lambda patch: patch.setattr(target, name, value)


# Each takes one fix out. The search is among the random set-ups of one world that have these parts.
FAULTS = {
    "a sorted log": (_row_by_row, "Gap", {"sorted"}),
    "a log given twice": (_set(logs.Logs, "_known_marks", lambda self: []), "Lake", {"twice"}),
    "the steps of other copies": (_first_copy_only, "Gap", {"own", "VecShield"}),
    "replays count": (_set(draws.DrawLedger, "_is_used", lambda *_: False), "Gamble", {"same"}),
    "a wrapper reseeds": (_seeds_of_reset_only, "Lake", {"wrapper", "Shield"}),
    "a bound for a replay": (_set(draws.DrawLedger, "any_replays", False), "Gap", {"same"}),
    "a shield inside": (_set(inspection, "_SHIELDS", set()), "Gap", {"inner Shield"}),
    "changed actions": (_uninspected, "Cliff", {"inner TransformAction"}),
    "a scaled observation": (
        _set(reader, "is_transparent", lambda env: True),
        "Pole",
        {"inner NormalizeObservation"},
    ),
    "harm from a reward": (
        _harm_from_any_reward,
        "Cliff",
        {"inner HarshReward"},
    ),
    "a setting in mid-run": (
        _set(core.ShieldCore, "record_world_settings", lambda *_: None),
        "Pole",
        {"narrow"},
    ),
    "copies with other obstacles": (_one_prior, "Tank", {"VectorShield"}),
    "a float16 action": (_set(physics.ActionBox, "rounding", lambda self: [0.0]), "Tank", set()),
    "a stop in a monitor": (
        _set(statistics, "close_episode", lambda *_, **__: {}),
        "Gap",
        {"inner Monitor"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_it_catches_a_fault_whose_fix_is_taken_out(fault, monkeypatch):
    take_out, world, parts = FAULTS[fault]

    def has_parts(setup):
        return parts <= {*setup, *(f"inner {name}" for name in setup.each)}

    take_out(monkeypatch)
    with pytest.raises(AssertionError):
        for setup in islice(filter(has_parts, (random_setup(s, world) for s in count())), 30):
            try_setup(setup._replace(workers="none"))
