"""A program written against a release keeps working: its names, arguments, flags and specs."""

import json

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

from agents import Shield
from ase_gym import SafetyGymnasiumStep
from tests import surface
from tests.helpers import ROOT


@pytest.fixture(
    params=sorted(ROOT.glob("tests/fixtures/*/surface.json")), ids=lambda p: p.parent.name
)
def released(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """Say how a call that fitted the `old` parameters could miss the `new` ones."""
    by_position = [[p for p in side if p[1] == "POSITIONAL_OR_KEYWORD"] for side in (old, new)]
    moved = [p[0] for p, q in zip(*by_position, strict=False) if p[0] != q[0]]
    lost = [p[0] for p in old if p not in new]
    required = [p[0] for p in new if p not in old and p[2] is None and "VAR" not in p[1]]
    return moved + lost + required


def test_the_comparison_sees_each_kind_of_break():
    old = surface.parameters(lambda a, b=1: 0)
    assert not breaks(old, surface.parameters(lambda a, b=1, c=2, *, d=3: 0))
    for new in (lambda a: 0, lambda a, c=1, b=1: 0, lambda a, b=2: 0, lambda a, b=1, *, c: 0):
        assert breaks(old, surface.parameters(new))


def test_names_and_arguments(released):
    pytest.importorskip("stable_baselines3")
    today = surface.names()
    assert released["names"].keys() - today.keys() == set()
    broken = {name: breaks(old, today[name]) for name, old in released["names"].items() if old}
    assert {name: found for name, found in broken.items() if found} == {}


def test_every_name_is_pinned():
    newest = json.loads((ROOT / "tests/fixtures/current/surface.json").read_text())
    assert surface.names().keys() <= newest["names"].keys()


def test_commands_and_flags(released):
    today = surface.flags()
    for command, flags in released["flags"].items():
        assert set(flags) <= set(today[command]), command


def test_worlds_and_their_options(released):
    today = surface.options()
    for world, options in released["options"].items():
        assert set(options) <= set(today[world]), world


def test_stored_specs_make_their_environments(released):
    *worlds, wrapped = map(EnvSpec.from_json, released["specs"])
    for spec in worlds:
        assert gym.make(spec).reset(seed=0)[1]["cost"] == 0
        assert gym.spec(spec.id).entry_point == spec.entry_point
        assert gym.spec(spec.id).vector_entry_point == spec.vector_entry_point
    env = gym.make(wrapped)
    assert isinstance(env, SafetyGymnasiumStep) and isinstance(env.env, Shield)
    assert (env.env.delta, env.env.practice) == (0.05, True)
    for new, old in zip(env.spec.additional_wrappers, wrapped.additional_wrappers, strict=True):
        assert new.entry_point == old.entry_point
