"""The scripts in `examples/` run outside the checkout, and do what they say."""

import pytest

from tests.helpers import ROOT, python


@pytest.mark.slow
def test_a_policy_is_trained_and_deployed_with_no_fall(tmp_path):
    pytest.importorskip("stable_baselines3")
    script = ROOT / "examples" / "train_and_deploy.py"
    done = python(script, "--steps", 2_048, "--episodes", 2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "training: 2048 steps, 0 falls" in done.stdout
    assert "deployed: 1000 steps, 0 falls" in done.stdout
    assert "guarantee: no dangerous step, ever" in done.stdout
