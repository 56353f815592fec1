"""The docs' training script is killed, and started again."""

import os
import re
import signal
import subprocess
import sys
import time

import gymnasium as gym
import pytest

from agents import Shield
from tests.helpers import ROOT

TASKS = {
    "Equations": '"CartPole-v1", presets.cart_pole_on_track',
    "Rules": '"tests.rule_worlds:Room-v0", tests.rule_worlds.OBSERVED_ROOM',
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "steps", "forks"), [("Equations", 256, False), ("Rules", 1_024, True)]
)
def test_it_keeps_what_it_certified_and_certifies_more(kind, steps, forks, tmp_path):
    for package in ("stable_baselines3", "tensorboard"):
        pytest.importorskip(package)
    page = (ROOT / "docs/libraries.md").read_text("utf-8")
    script = re.search(r"^# train.py\n.*?(?=^```)", page, re.M | re.S)[0]
    script = script.replace(TASKS["Equations"], TASKS[kind]).replace("256", "32")
    if forks:
        script = script.replace("=SubprocVecEnv", "=lambda makers: SubprocVecEnv(makers, 'fork')")
    script = f"import sys; sys.path.append({str(ROOT)!r}); import tests.rule_worlds\n{script}"
    (tmp_path / "train.py").write_text(script)

    def file_at(steps):
        return tmp_path / f"saved/rl_model_shield_{steps}_steps.npz"

    with subprocess.Popen(
        [sys.executable, "train.py"], cwd=tmp_path, start_new_session=True
    ) as run:
        while run.poll() is None and not file_at(steps).exists():
            time.sleep(0.01)
        os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == -signal.SIGKILL
    killed_at = 128 * len(list(tmp_path.glob("saved/*shield*.npz")))
    end = killed_at + 2 * steps
    (tmp_path / "train.py").write_text(script.replace("20_000", str(end)))
    subprocess.run([sys.executable, "train.py"], cwd=tmp_path, check=True, timeout=300)

    exec(script, names := {"__name__": "train"})
    env, prior = gym.make(names["ENV"]), names["PRIOR"]
    loaded = [Shield.load(file_at(at), env, prior) for at in (killed_at, killed_at + 128, end)]
    shields = [Shield(env, prior=prior), *loaded]
    for shield in shields:
        shield.reset(seed=0)
    fresh, before, resumed, after = (shield.stats["certified"] for shield in shields)
    # Under `Equations` the constants' set is worked out again, and so not to the last digit.
    assert fresh < before < after and before - 1e-4 <= resumed
    last = shields[-1].stats
    assert last["steps"] == end and last["guaranteed"] and not last["violations"] + last["replayed"]
