"""Running trials in local processes."""

import itertools
import os
import signal
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ase_gym.common import waits
from benchmarks.sweeps.learners import Factory
from benchmarks.sweeps.sweep import Trial
from benchmarks.sweeps.trial import Failure, attempt, versions

Job = tuple[Trial, Factory | None]
Outcomes = Generator[tuple[Trial, bytes | Failure], None, None]

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def outcome_of(future: Any) -> bytes | Failure:
    try:
        result: bytes | Failure = future.result()
    except Exception as error:
        return Failure(f"its worker was lost ({type(error).__name__})", str(error))
    return result


def wait_for_the_end_of(process: int) -> None:
    """Asking for our parent's id will not do: on Windows that never changes."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        watched = psutil.Process(process)
        while watched.is_running() and watched.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)


def serve(parent: int, speaks: bool = True) -> None:
    """Leave Ctrl-C to the parent, and end when the parent does, even if it was killed."""

    def watch() -> None:
        wait_for_the_end_of(parent)
        os._exit(1)

    waits.LOG.disabled = not speaks
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def children_ignore_interrupts() -> Iterator[None]:
    """A child inherits this, so Ctrl-C cannot catch it while it is still importing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def new_pool(size: int, speaks: bool = False) -> Any:
    import loky

    # By default loky takes a trial that imports PyTorch for a leak, and warns of it.
    variables = {**ONE_THREAD, "LOKY_MAX_MEMORY_LEAK_SIZE": "2e9"}
    return loky.ProcessPoolExecutor(
        size, initializer=serve, initargs=(os.getpid(), speaks), env=variables
    )


def locally(jobs: Iterable[Job], workers: int | None) -> Outcomes:
    """Each worker is a pool of its own, so that a crash costs one trial and names it."""
    import loky

    waiting, release = iter(jobs), versions().get("ase-gym")
    running: dict[Future[Any], tuple[Trial, Any]] = {}

    def start(job: Job, pool: Any) -> None:
        if pool is not None:
            running[pool.submit(attempt, *job, release)] = job[0], pool
            return
        # They all wait for the same things, so one may speak for all.
        pool = new_pool(1, speaks=not running)
        pools.callback(pool.shutdown, kill_workers=True)
        with children_ignore_interrupts():
            start(job, pool)

    with ExitStack() as pools:
        for job in itertools.islice(waiting, workers or loky.cpu_count()):
            start(job, None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                trial, pool = running.pop(future)
                for job in itertools.islice(waiting, 1):
                    start(job, None if future.exception() else pool)
                yield trial, outcome_of(future)
