"""Figures are most of a short run's time. Run as a module, this is `ase-bench` without them."""

from benchmarks import cli
from benchmarks.report import figure_pool


def leave_blank(set_attribute=setattr):
    set_attribute(figure_pool, "_MOST_WORKERS", 1)
    set_attribute(figure_pool, "_render", lambda job: dict.fromkeys(job.formats, b""))


if __name__ == "__main__":
    leave_blank()
    cli.main()
