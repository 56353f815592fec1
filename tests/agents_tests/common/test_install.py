import os
import shutil

from tests.helpers import ROOT, python


def test_agents_work_where_no_cache_can_be_written(tmp_path):
    """A file where each cache folder would go stops even root from writing there."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "agents", tmp_path / "agents", ignore=ignore)
    for blocked in ("agents/__pycache__", "home"):
        (tmp_path / blocked).touch()
    home = str(tmp_path / "home")
    env = {**os.environ, "HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    script = (
        "import agents, gymnasium as gym; prior = gym.make('Tightrope-v0').unwrapped.prior;"
        "print(agents.__file__, agents.make_agent('ase', prior).safe_set.sum())"
    )
    done = python("-c", script, cwd=tmp_path, env=env)
    assert done.stdout == f"{tmp_path / 'agents/__init__.py'} 859\n", done.stderr
