"""The docs' training script is killed, and started again."""

import re
import subprocess
import sys
import time

import gymnasium as gym
import pytest

from agents import Shield
from tests.helpers import ROOT

TASKS = {
    "Equations": '"CartPole-v1", presets.cart_pole_on_track',
    "Rules": '"tests.rule_worlds:Room-v0", tests.rule_worlds.room_rules(tau=0.08)',
}


@pytest.mark.parametrize("kind", TASKS)
def test_it_keeps_what_it_certified_and_certifies_more(kind, tmp_path):
    for package in ("stable_baselines3", "tensorboard"):
        pytest.importorskip(package)
    page = (ROOT / "docs/libraries.md").read_text("utf-8")
    script = re.search(r"^# train.py\n.*?(?=^```)", page, re.M | re.S)[0]
    script = script.replace(TASKS["Equations"], TASKS[kind]).replace("256", "32")
    script = f"import sys; sys.path.append({str(ROOT)!r}); import tests.rule_worlds\n{script}"
    (tmp_path / "train.py").write_text(script)
    with subprocess.Popen([sys.executable, "train.py"], cwd=tmp_path) as run:
        while (
            run.poll() is None and not (tmp_path / "saved/rl_model_shield_256_steps.npz").exists()
        ):
            time.sleep(0.01)
        run.kill()
    killed_at = 128 * len(list(tmp_path.glob("saved/*shield*.npz")))
    end = killed_at + 1_280
    (tmp_path / "train.py").write_text(script.replace("20_000", str(end)))
    subprocess.run([sys.executable, "train.py"], cwd=tmp_path, check=True, timeout=300)

    exec(script, names := {"__name__": "train"})

    def stats_at(steps):
        file = tmp_path / f"saved/rl_model_shield_{steps}_steps.npz"
        (shield := Shield.load(file, gym.make(names["ENV"]), names["PRIOR"])).reset(seed=0)
        return shield.stats

    before, resumed, last = map(stats_at, (killed_at, killed_at + 128, end))
    # Under `Equations` the constants' set is worked out again, and so not to the last digit.
    assert (
        before["certified"] - 1e-4 <= resumed["certified"]
        and before["certified"] < last["certified"]
    )
    assert last["steps"] == end and last["guaranteed"] and not last["violations"] + last["replayed"]
