"""Real processes: killed, interrupted, doubled and spread over a cluster."""

import json
import os
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import benchmarks
from benchmarks.sweeps.backends import wait_for_the_end_of
from tests.helpers import GRID

SLOW = f"run --env {GRID} --agent mine:Cautious --option pause=0.3 --steps 200 --seeds 12"


def contents(folder):
    results = benchmarks.load(folder)
    assert not results.problems()
    return [
        ({**row, "seconds": None}, results.trajectory(row["env"], row["agent"], row["seed"]))
        for row in results.rows()
    ]


def gone(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


@pytest.fixture
def mixed(bench):
    """A sweep of a slow agent and two of ours, with its layout in a file, and its unbroken run."""
    (bench.folder / "map.txt").write_text("sssl--\nsasl-g\nsssl--\nsssl--\n")
    (bench.folder / "sweep.toml").write_text(
        f'steps = 300\nseeds = 8\nworlds = [{{env = "{GRID}", layout = "map.txt"}}]\n'
        'agents = [{name = "mine:Cautious", options = {pause = 0.4}}, "path-ase", "epsilon-greedy"]'
    )
    bench("run --config sweep.toml --out whole --workers 1")
    return contents(bench.folder / "whole")


@pytest.mark.slow
def test_killed_at_random_and_resumed_equals_unbroken(bench, mixed):
    rng, line = random.Random(0), "run --config sweep.toml --out broken --workers 2"
    for finished in (0, 1, 5, 14):
        process = bench.start(line)
        bench.until(
            lambda n=finished: (
                (bench.folder / "broken").exists() and len(bench.trials("broken")) >= n
            )
        )
        time.sleep(rng.random() * 0.2)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        process.wait()
        bench.until(lambda workers=workers: gone(workers))
    kept = {file: file.stat().st_mtime_ns for file in bench.trials("broken")}
    bench(line)
    assert kept == {file: file.stat().st_mtime_ns for file in kept}
    np.testing.assert_equal(contents(bench.folder / "broken"), mixed)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_equals_the_local_run(bench, mixed):
    pytest.importorskip("distributed")
    card, elsewhere = bench.folder / "scheduler.json", bench.folder / "elsewhere"
    elsewhere.mkdir()
    local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    bench.start(f"scheduler {local} --port 0 --scheduler-file {card}", "dask", cwd=elsewhere)
    bench.until(lambda: card.exists() and card.read_text().endswith("}"))
    address = json.loads(card.read_text())["address"]
    worker = f"worker {address} {local} --nthreads 1 --no-nanny"
    victim, _ = (bench.start(worker, "dask", cwd=elsewhere) for _ in range(2))
    bench.until(
        lambda: all("Registered to" in (bench.folder / f"log{n}.txt").read_text() for n in (1, 2))
    )
    sweep = bench.start(f"run --config sweep.toml --out cluster --scheduler {address}")
    bench.until(lambda: len(bench.trials("cluster")) >= 2)
    victim.kill()
    assert len(bench.trials("cluster")) < 24
    assert sweep.wait(300) == 0, (bench.folder / "log3.txt").read_text()
    np.testing.assert_equal(contents(bench.folder / "cluster"), mixed)


@pytest.mark.slow
def test_ctrl_c_leaves_no_worker_and_no_traceback(bench):
    process = bench.start(f"{SLOW.replace('0.3', '[0,600]')} --out out --workers 2")
    bench.until(lambda: len(bench.trials("out")) == 12)
    workers = psutil.Process(process.pid).children(recursive=True)
    os.killpg(process.pid, signal.SIGINT)
    assert process.wait(120) == 130 and len(workers) >= 2
    bench.until(lambda: gone(workers))
    log = (bench.folder / "log0.txt").read_text()
    assert "Traceback" not in log and "same command" in log


@pytest.mark.slow
def test_a_second_run_on_a_busy_folder_is_refused(bench):
    line = f"{SLOW.replace('0.3', '600')} --out out"
    bench.start(line)
    bench.until((bench.folder / "out/run.json").exists)
    assert "another run is using out" in bench(line, status=2).stderr


@pytest.mark.slow
def test_a_trial_that_raises_or_crashes_is_named_and_the_rest_finish(bench):
    line = f"{SLOW.replace('0.3', '0')} --option fail_on=1 --option crash_on=4 --out out"
    errors = bench(line, status=1).stderr
    assert "2 of 12 trials failed" in errors and len(bench.trials("out")) == 10
    assert f"mine:Cautious on {GRID}, seed 1: KeyError: 'unlucky seed'" in errors
    assert f"mine:Cautious on {GRID}, seed 4: its worker was lost" in errors
    assert "seed 1: failed" in (bench.folder / "out/report.html").read_text("utf-8")


@pytest.mark.slow
def test_on_a_cluster_a_fault_costs_one_trial_and_nothing_stays(bench):
    distributed = pytest.importorskip("distributed")
    (bench.folder / "beside.py").write_text("from mine import Cautious\nprint('imported')")
    (package := bench.folder / "unsent").mkdir()
    (package / "__init__.py").write_text("from mine import Cautious")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, processes=False, protocol="tcp", **local
    ) as cluster:
        plugins = set(cluster.scheduler.worker_plugins)
        line = f"run --env {GRID} --steps 5 --scheduler {cluster.scheduler_address} --agent"
        errors = bench(f"{line} beside:Cautious --seeds 4 --option crash_on=0", status=1).stderr
        assert "1 of 4 trials failed" in errors and "seed 0: its worker was lost" in errors
        errors = bench(f"{line} unsent:Cautious --seeds 1 --workers 1", status=1).stderr
        assert "No module named 'unsent'" in errors and "was lost" not in errors
        assert set(cluster.scheduler.worker_plugins) == plugins

        # Only the prior and the wrapper name the module, which must travel all the same.
        line = "run --env FrozenLake8x8-v1 --prior mine:lake --wrapper mine:shortened"
        line += " --agent shielded-random --steps 70 --seeds 1"
        bench(f"{line} --scheduler {cluster.scheduler_address} --out far")
        ((row, _),) = contents(bench.folder / "far")
        assert (row["episodes"], row["violations"]) == (10, 0)


def test_a_worker_sees_its_parent_end_whatever_getppid_says(monkeypatch):
    parent = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    monkeypatch.setattr(os, "getppid", lambda: parent.pid)
    watch = threading.Thread(target=wait_for_the_end_of, args=[parent.pid], daemon=True)
    watch.start()
    watch.join(0.5)
    assert watch.is_alive()
    parent.communicate(b"\n")
    watch.join(60)
    assert not watch.is_alive()
