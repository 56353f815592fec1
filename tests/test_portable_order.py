"""A seed fixes a run on any processor, so no sort may leave its ties to the vector instructions."""

import ast
import os

import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

from tests.helpers import ROOT, python

RUN = """
import gymnasium as gym
from agents import make_agent
from tests.helpers import drive

env = gym.make("ase_gym:DiscretePlatformer-v0").unwrapped
for name in ("ase", "undirected-ase"):
    print(drive(env, make_agent(name, env.prior, 0, confidence="heuristic"), 3000, 0)[1].tolist())
"""


def unstable_sorts(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            kinds = [ast.unparse(word.value) for word in node.keywords if word.arg == "kind"]
            is_stable = kinds in (["'stable'"], ["'mergesort'"])
            if node.func.attr in ("argsort", "argpartition") and not is_stable:
                yield node.lineno


def test_every_argsort_is_stable():
    assert list(unstable_sorts("x.argsort()\nnp.argsort(x, kind='stable')")) == [1]
    for package in ("agents", "ase_gym", "benchmarks"):
        for file in (ROOT / package).rglob("*.py"):
            assert not list(unstable_sorts(file.read_text("utf-8"))), file


@pytest.mark.slow
def test_a_run_is_the_same_without_the_optional_vector_instructions():
    optional = " ".join(name for name in __cpu_dispatch__ if __cpu_features__[name])
    plain = python("-c", RUN, cwd=ROOT)
    without = python("-c", RUN, cwd=ROOT, env={**os.environ, "NPY_DISABLE_CPU_FEATURES": optional})
    assert plain.returncode == without.returncode == 0, plain.stderr + without.stderr
    assert plain.stdout == without.stdout
