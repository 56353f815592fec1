"""Where trials run: in local processes, or on a Dask cluster."""

import itertools
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from benchmarks.sweeps.making import Factory
from benchmarks.sweeps.sweep import Trial
from benchmarks.sweeps.trial import Failure, attempt, versions

Job = tuple[Trial, Factory | None]
Outcomes = Generator[tuple[Trial, bytes | Failure], None, None]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CONNECT_SECONDS = 10


def _outcome(future: Any) -> bytes | Failure:
    try:
        result: bytes | Failure = future.result()
    except Exception as error:
        return Failure(f"its worker was lost ({type(error).__name__})", str(error))
    return result


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when the parent does, even if it was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _children_ignore_interrupts() -> Iterator[None]:
    """A child inherits this, so Ctrl-C cannot catch it while it is still importing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def locally(jobs: Iterable[Job], workers: int | None) -> Outcomes:
    """Each worker is a pool of its own, so that a crash costs one trial and names it."""
    import loky

    waiting, release = iter(jobs), versions().get("ase-gym")
    running: dict[Future[Any], tuple[Trial, Any]] = {}

    def start(job: Job, pool: Any) -> None:
        if pool is not None:
            running[pool.submit(attempt, *job, release)] = job[0], pool
            return
        pool = loky.ProcessPoolExecutor(
            1, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD
        )
        pools.callback(pool.shutdown, kill_workers=True)
        with _children_ignore_interrupts():
            start(job, pool)

    with ExitStack() as pools:
        for job in itertools.islice(waiting, workers or loky.cpu_count()):
            start(job, None)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                trial, pool = running.pop(future)
                for job in itertools.islice(waiting, 1):
                    start(job, None if future.exception() else pool)
                yield trial, _outcome(future)


def _own_modules(names: Iterable[str]) -> list[str]:
    """Return the files of the user's single-file modules, which workers cannot have installed."""
    modules = (sys.modules.get(name.partition(":")[0]) for name in names if ":" in name)
    files = {
        getattr(module, "__file__", None)
        for module in modules
        if module and not module.__package__ and module.__name__ != "__main__"
    }
    return sorted(file for file in files if file and "site-packages" not in Path(file).parts)


def on_cluster(jobs: Iterable[Job], address: str, names: Iterable[str]) -> Outcomes:
    """Results come back over the connection. Dask runs a lost worker's trials again elsewhere."""
    try:
        import distributed
    except ImportError:
        raise ValueError(
            '--scheduler needs the "cluster" extra: pip install ".[cluster]"'
        ) from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None
    # Dask would log a traceback for each failure that is reported here anyway.
    with distributed.utils.silence_logging_cmgr(logging.CRITICAL), client:
        try:
            for file in _own_modules(names):
                client.upload_file(file)
            yield from _feed(client, iter(jobs))
        except Exception as error:
            raise OSError(
                f"the Dask cluster at {address} was lost or failed: {type(error).__name__}: {error}"
            ) from error


def _feed(client: Any, waiting: Iterator[Job]) -> Outcomes:
    import distributed

    release = versions().get("ase-gym")
    running: dict[Any, Trial] = {}
    while True:
        # A short queue keeps the workers busy and the parent small.
        room = 2 * max(1, sum(client.nthreads().values())) - len(running)
        for job in itertools.islice(waiting, max(room, 0)):
            running[client.submit(attempt, *job, release, pure=False)] = job[0]
        if not running:
            return
        with client.as_current():
            done = distributed.wait(list(running), return_when="FIRST_COMPLETED").done
        for future in done:
            yield running.pop(future), _outcome(future)
