import ast

import gymnasium as gym
import pytest

from ase_gym import presets
from ase_gym.prior.kinds import PriorKind, is_prior, kind_of
from tests.helpers import ROOT, make


@pytest.mark.parametrize(
    ("prior", "kind", "is_continuous"),
    [
        (lambda: make().prior, PriorKind.TABULAR, False),
        (lambda: make("NarrowBridge-v0").prior, PriorKind.RULES, False),
        (lambda: presets.cart_pole(gym.make("CartPole-v1")), PriorKind.PHYSICS, True),
        (lambda: presets.cart_pole_on_track(gym.make("CartPole-v1")), PriorKind.EQUATIONS, True),
    ],
)
def test_each_prior_has_its_kind(prior, kind, is_continuous):
    assert is_prior(prior()) and not is_prior(prior)
    assert kind_of(prior()) is kind and kind.is_continuous == is_continuous


def test_no_other_file_tests_for_a_class_of_prior():
    classes = {"AnyPrior", *(kind.value.__name__ for kind in PriorKind)}
    testing = set()
    for package in ("ase_gym", "agents", "benchmarks"):
        for path in (ROOT / package).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                    parts = ast.walk(node.args[1])
                    if classes & {getattr(part, "id", getattr(part, "attr", "")) for part in parts}:
                        testing.add(path.name)
    assert testing == {"kinds.py"}
