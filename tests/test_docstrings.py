"""The public API explains itself: each name has a docstring, and its example runs."""

import doctest
import importlib
import inspect
import re
import sys
from enum import Enum
from importlib import metadata
from importlib.util import find_spec

import gymnasium as gym
import pytest

import agents
import ase_gym
import benchmarks
from docs.site.members import INTERNAL
from tests import surface

PACKAGES = [ase_gym, ase_gym.presets, agents, benchmarks]
LIBRARY_BASES = [gym.Wrapper, gym.vector.VectorEnv]
if find_spec("stable_baselines3"):
    PACKAGES.append(importlib.import_module("agents.sb3"))
    LIBRARY_BASES.append(importlib.import_module("stable_baselines3.common.vec_env").VecEnv)

PUBLIC = {
    name: getattr(package, name)
    for package in PACKAGES
    for name in package.__all__
    if callable(getattr(package, name))
}
MAIN = [
    *("Shield", "VectorShield", "SafetyFilter", "make_agent", "check", "run"),
    *("Prior", "Rules", "Physics", "Equations"),
]


def unexplained(function, docstring):
    """Return the parameters that have no entry in the docstring."""
    names = set(inspect.signature(function).parameters) - {"self", "cls"}
    entries = re.findall(r"^    \*{0,2}(\w+): \S", docstring, re.M)
    return sorted(names - set(entries))


def test_a_missing_entry_is_noticed():
    docstring = "Add.\n\nArgs:\n    a: With `b`, the terms."
    assert unexplained(lambda a, b: a + b, docstring) == ["b"]


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_explained(name):
    value = PUBLIC[name]
    assert value.__doc__
    docstring = inspect.getdoc(value)
    if inspect.isclass(value):
        if issubclass(value, Enum | Warning | ValueError):
            return
        if issubclass(value, agents.Agent):
            docstring = inspect.getdoc(agents.Agent)
    else:
        assert "Returns:" in docstring
    assert unexplained(value, docstring) == []


@pytest.mark.parametrize("name", [name for name in PUBLIC if inspect.isclass(PUBLIC[name])])
def test_each_member_is_explained(name):
    faults = {}
    for member in surface.members(PUBLIC[name]):
        value = getattr(PUBLIC[name], member, None)
        is_a_librarys = any(hasattr(base, member) for base in LIBRARY_BASES)
        if re.fullmatch(INTERNAL, member) or is_a_librarys:
            continue
        if isinstance(value, property) and not inspect.getdoc(value):
            faults[member] = "no docstring"
        if inspect.isfunction(value) or inspect.ismethod(value):
            docstring = inspect.getdoc(value)
            faults[member] = unexplained(value, docstring) if docstring else "no docstring"
    assert {member: fault for member, fault in faults.items() if fault} == {}


@pytest.mark.parametrize("name", MAIN)
def test_the_main_names_have_an_example(name):
    assert ">>>" in PUBLIC[name].__doc__


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example may use the name that it explains, and must import all else.
    names = {name: PUBLIC[name]}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    result = doctest.DocTestRunner().run(example, out=sys.stdout.write)
    assert result.attempted > 0
    assert result.failed == 0


def test_each_package_has_the_version_that_is_installed():
    for package in (ase_gym, agents, benchmarks):
        assert package.__version__ == metadata.version("ase-gym")
