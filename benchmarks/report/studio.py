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


class Order(NamedTuple):
    """`draw()` returns a figure, which is wanted in each of some `formats`."""

    draw: Callable[[], Any]
    formats: tuple[str, ...]
    dpi: int


def _fill(order: Order) -> Files:
    with figures.style():
        figure = order.draw()
        return {kind: figures.encode(figure, kind, order.dpi) for kind in order.formats}


def _at_once(order: Order) -> Future[Files]:
    (done := Future[Files]()).set_result(_fill(order))
    return done


@contextmanager
def studio(n_figures: int, workers: int | None) -> Iterator[Callable[[Order], Future[Files]]]:
    """Yield a function that takes an order. `n_figures` is about how many will come."""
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
        yield lambda order: pool.submit(_fill, order)
    finally:
        pool.shutdown(kill_workers=True)
