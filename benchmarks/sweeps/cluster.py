"""Running trials on a Dask cluster."""

import itertools
import logging
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.sweeps.backends import Job, Outcomes, outcome_of
from benchmarks.sweeps.trial import versions
from benchmarks.sweeps.trial_process import run_in_child

_CONNECT_SECONDS = 10


def _own_modules(names: Iterable[str]) -> dict[str, bytes]:
    """Return the user's single-file modules: those named, and those imported from beside them."""
    files = {
        name: Path(file).resolve()
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and not module.__package__
        and file.endswith(".py")
        and name.partition(".")[0] not in sys.stdlib_module_names - {"__main__"}
        and not {"site-packages", "dist-packages"} & {*Path(file).parts}
    }
    named = {name.partition(":")[0] for name in names if ":" in name}
    folders = {files[name].parent for name in named & files.keys()}
    return {
        name: file.read_bytes()
        for name, file in files.items()
        if file.parent in folders and name == file.stem
    }


def on_cluster(
    jobs: Iterable[Job], address: str, names: Iterable[str], workers: int | None
) -> Outcomes:
    """Results come back over the connection. Dask runs a lost worker's trials again elsewhere."""
    try:
        import distributed
    except ImportError:
        raise ValueError(
            '--scheduler needs the "cluster" extra: pip install ".[cluster]"'
        ) from None
    modules = _own_modules(names)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None
    # Dask would log a traceback for each failure that is reported here anyway.
    with distributed.utils.silence_logging_cmgr(logging.CRITICAL), client:
        for job, future in _finished(client, address, iter(jobs), modules, workers):
            yield job[0], outcome_of(future)


def _pickled(job: Job) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise ValueError(f"the agent {job[0].entry.name} cannot be sent: {error}") from error


def _finished(
    client: Any, address: str, waiting: Iterator[Job], modules: dict[str, bytes], most: int | None
) -> Iterator[tuple[Job, Any]]:
    import distributed

    release, packed = versions().get("ase-gym"), ((job, _pickled(job)) for job in waiting)
    running: dict[Any, Job] = {}
    while True:
        try:
            # A short queue keeps the workers busy and the parent small.
            room = (most or 2 * max(1, sum(client.nthreads().values()))) - len(running)
            for job, data in itertools.islice(packed, max(room, 0)):
                running[client.submit(run_in_child, modules, data, release, pure=False)] = job
            if not running:
                return
            with client.as_current():
                done = distributed.wait(list(running), return_when="FIRST_COMPLETED").done
        except ValueError:
            raise
        except Exception as error:
            raise OSError(
                f"the Dask cluster at {address} was lost or failed: {type(error).__name__}: {error}"
            ) from error
        for future in done:
            yield running.pop(future), future
            # Or Dask would run it again if its worker were lost.
            future.release()
