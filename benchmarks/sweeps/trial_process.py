"""A Dask worker runs trials in a child process, so that a crash costs one trial and no worker."""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import traceback
from contextlib import suppress
from pathlib import Path

from benchmarks.sweeps.backends import ONE_THREAD, serve
from benchmarks.sweeps.trial import Failure, attempt


class TrialProcess:
    """A process that can import the user's `modules`, and lasts as long as they stay the same."""

    def __init__(self, modules: dict[str, bytes], scratch: str) -> None:
        self.modules, self._folder = modules, tempfile.TemporaryDirectory(dir=scratch)
        for name, code in modules.items():
            Path(self._folder.name, f"{name}.py").write_bytes(code)
        path = os.pathsep.join([self._folder.name, *filter(None, sys.path)])
        self._process = subprocess.Popen(
            [sys.executable, "-c", f"import {__name__} as d; d.work({os.getpid()})"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **ONE_THREAD, "PYTHONPATH": path},
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, job: bytes, release: str | None) -> bytes | Failure:
        orders, answers = self._process.stdin, self._process.stdout
        assert orders is not None and answers is not None
        try:
            pickle.dump((job, release), orders)
            orders.flush()
            outcome: bytes | Failure = pickle.load(answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            return Failure(f"its worker was lost (exit status {self._process.wait()})")
        return outcome

    def close(self) -> None:
        with suppress(OSError), self._process:
            self._process.kill()
        self._folder.cleanup()


_THREAD = threading.local()


def run_in_child(modules: dict[str, bytes], job: bytes, release: str | None) -> bytes | Failure:
    """Dask's task. The job stays bytes, so the scheduler imports nothing and keeps nothing."""
    import distributed

    process: TrialProcess | None = getattr(_THREAD, "process", None)
    if process is None or process.modules != modules or not process.is_alive:
        if process is not None:
            process.close()
        process = _THREAD.process = TrialProcess(modules, distributed.get_worker().local_directory)
    return process.ask(job, release)


def _attempt(job: bytes, release: str | None) -> bytes | Failure:
    try:
        trial, given = pickle.loads(job)
    except Exception as error:
        reason = f"the worker cannot import the agent: {type(error).__name__}: {error}"
        return Failure(reason, traceback.format_exc())
    return attempt(trial, given, release)


def work(parent: int) -> None:
    serve(parent)
    with os.fdopen(os.dup(0), "rb") as orders, os.fdopen(os.dup(1), "wb") as answers:
        # What an agent prints or reads must not mix with these.
        os.dup2(2, 1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        while orders.peek(1):
            pickle.dump(_attempt(*pickle.load(orders)), answers)
            answers.flush()
