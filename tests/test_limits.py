"""Input past a limit is refused before memory is taken, and what we wrote we can read."""

import itertools
import tracemalloc
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import benchmarks
from agents import load_agent, make_agent
from ase_gym import NoAnalogy, Prior, Reach
from ase_gym.common import archives, limits
from benchmarks.sweeps.config import Reader
from benchmarks.sweeps.sweep import Sweep
from tests.helpers import GRID, RIVER, ROOT, make
from tests.rule_worlds import room_rules

MANY = list(range(1, 101))


def sweep(**changes):
    benchmarks.run(**{"worlds": [GRID], "agents": ["mbie"], **changes})


def nested(depth):
    return [nested(depth - 1)] if depth else 1


def huge_prior():
    told = dict.fromkeys(("rewards", "terminal", "initial_safe_set"), lambda *_: 0)
    Prior(n_states=10**10, n_actions=4, start=0, gamma=0.9, tau=0.5, **told)


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: sweep(seeds=10**20),
        lambda: sweep(seeds=range(10**20)),
        lambda: sweep(steps=10**15),
        lambda: sweep(agents=[{"name": "ase", "options": dict.fromkeys("abcd", MANY)}]),
        lambda: sweep(worlds=[{"env": GRID, "args": {"slip": nested(200)}}]),
        huge_prior,
        lambda: NoAnalogy(10**10, 4),
        lambda: Reach.within(np.arange(20_000), 10**6),
        lambda: Reach.within(np.arange(10**6) % 2, 1) and Reach.of([range(10**9)]),
        lambda: room_rules(effects=itertools.count()),
        lambda: gym.make_vec(GRID, 10**9),
        lambda: make(layout=np.broadcast_to("s", (10**5, 10**5))),
    ],
)
def test_a_quick_refusal(attempt, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit is"):
            attempt()
        assert tracemalloc.get_traced_memory()[1] < 2e8 and not list(tmp_path.iterdir())
    finally:
        tracemalloc.stop()


def test_a_deep_config_file(tmp_path):
    (tmp_path / "c.toml").write_text("seeds = " + "[" * 5_000 + "]" * 5_000)
    with pytest.raises(ValueError, match="nested too deeply"):
        benchmarks.run(tmp_path / "c.toml")


def test_the_docs_list_every_limit():
    page = (ROOT / "docs/limits.md").read_text("utf-8")
    assert [
        n for n, value in vars(limits).items() if n.isupper() and f"{value:,}" not in page
    ] == []


@given(
    st.integers(1, 5).flatmap(
        lambda d: st.lists(st.lists(st.integers(-3, 3), min_size=d, max_size=d), min_size=1)
    ),
    st.sampled_from([0, 1, 2, 3, 1_000]),
)
def test_within_lists_the_states_in_range_by_their_place(points, radius):
    reach, in_order = (
        Reach.within(points, radius),
        sorted(range(len(points)), key=points.__getitem__),
    )
    for state, point in enumerate(np.array(points)):
        assert reach[state].tolist() == [
            s for s in in_order if abs(point - points[s]).max() <= radius
        ]


def test_crossing_looks_at_each_entry_a_few_times(monkeypatch):
    from benchmarks.sweeps.sweep import Entry

    looks = itertools.count()
    spy = lambda self, name: (next(looks), object.__getattribute__(self, name))[1]  # noqa: E731
    monkeypatch.setattr(Entry, "__getattribute__", spy)
    worlds = [{"env": GRID, "args": {"a": MANY, "b": MANY[:5]}}]
    assert len(Sweep(Reader().read({"worlds": worlds, "agents": ["mbie"]})).entries) == 500
    assert next(looks) < 5_000


@pytest.mark.parametrize("written", [0, 2**27])
def test_an_archive_is_measured_before_it_is_inflated(written, tmp_path):
    make_agent("mbie", make().prior).save(file := tmp_path / "agent")
    with (
        zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive,
        archive.open("x.npy", "w") as x,
    ):
        header = {"descr": "|u1", "fortran_order": False, "shape": (2**27,)}
        np.lib.format.write_array_header_1_0(x, header)
        x.write(bytes(written))
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        load_agent(file, make().prior)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7


def test_an_archive_of_ours_is_never_past_its_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 0)
    (tmp_path / "a").write_bytes(archives.pack({"zeros": np.zeros(10**5)}))
    assert archives.unpack(tmp_path / "a")["zeros"].shape == (10**5,)


def test_a_folder_may_hold_more_than_any_one_layout(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LAYOUT_BYTES", 100)
    small = {"worlds": [{"env": GRID, "layouts": [RIVER] * 2}], "steps": 2, "seeds": 1}
    sweep(**small, out=tmp_path / "r", workers=1, report=False, progress=False)
    assert (
        len(
            list(
                benchmarks.run(tmp_path / "r/config.toml", out=tmp_path / "r", report=False).rows()
            )
        )
        == 2
    )
    monkeypatch.setattr(limits, "CONFIG_BYTES", 400)
    with pytest.raises(ValueError, match="the config with its layouts has"):
        sweep(**small, out=tmp_path / "larger")
    assert not (tmp_path / "larger").exists()
