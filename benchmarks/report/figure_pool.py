"""Drawing a report's figures, in several processes if they are many."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, NamedTuple

from benchmarks.report import figures
from benchmarks.sweeps import backends

# A process takes as long to start as this many figures do to draw.
_FIGURES_EACH, _MOST_WORKERS = 8, 8

Files = dict[str, bytes]


class FigureJob(NamedTuple):
    """`draw()` returns a figure, which is wanted in each of some `formats`."""

    draw: Callable[[], Any]
    formats: tuple[str, ...]
    dpi: int


def _render(job: FigureJob) -> Files:
    with figures.style():
        figure = job.draw()
        return {kind: figures.encode(figure, kind, job.dpi) for kind in job.formats}


def _at_once(job: FigureJob) -> Future[Files]:
    (done := Future[Files]()).set_result(_render(job))
    return done


@contextmanager
def figure_pool(
    n_figures: int, workers: int | None
) -> Iterator[Callable[[FigureJob], Future[Files]]]:
    """Yield a function that takes a job. `n_figures` is about how many will come."""
    import loky

    count = min(workers or loky.cpu_count(), n_figures // _FIGURES_EACH, _MOST_WORKERS)
    if count < 2:
        yield _at_once
        return
    pool = backends.new_pool(count)
    try:
        # The workers import Matplotlib while the trials are being read.
        with backends.children_ignore_interrupts():
            for _ in range(count):
                pool.submit(figures.has_curves, [], "")
        yield lambda job: pool.submit(_render, job)
    finally:
        pool.shutdown(kill_workers=True)
