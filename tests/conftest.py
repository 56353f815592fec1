import multiprocessing
import os
import sys

import pytest
from hypothesis import HealthCheck, settings

from ase_gym.worlds.safety_gymnasium_import import lack
from tests.examples import EXAMPLES

os.environ["SDL_VIDEODRIVER"] = "dummy"
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Else each of the many processes that the tests start would compile what it imports again.
sys.dont_write_bytecode = False
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Importing TorchRL would otherwise change the default for whichever tests come after it.
multiprocessing.get_start_method()

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=EXAMPLES,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("safety_gymnasium") and (problem := lack()):
        pytest.skip(problem)


@pytest.fixture(autouse=True)
def types_of_kernels_are_checked(monkeypatch):
    monkeypatch.setattr("ase_gym.common.compiled.CHECKS_FIXED_TYPES", True)
