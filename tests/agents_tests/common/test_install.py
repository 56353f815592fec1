import os
import shutil

import pytest

from tests.helpers import ROOT, python


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_built_again(suffix, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from ase_gym.common.compiled import kernel\n"
        "@kernel\ndef twice(x):\n    return 2 * x\n"
        "print(twice(21), len(twice.stats.cache_hits))"
    )
    env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
    assert python(tmp_path / "mine.py", env=env).stdout == "42 0\n"
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    assert [python(tmp_path / "mine.py", env=env).stdout for _ in range(2)] == ["42 0\n", "42 1\n"]
