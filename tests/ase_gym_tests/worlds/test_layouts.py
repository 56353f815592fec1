import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_gym import LayoutError, check, generate_grid, generate_platformer
from tests.helpers import GRID, PLATFORMER, RIVER, SEEDS, make

LEVEL = ["00a000000000000G0", "22222222222000222"]
LAKE = "SafeFrozenLake8x8-v0"
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blanks": lambda text: ("\n \n" + text.replace("\n", " \t\n\n")).encode(),
    "upper": lambda text: text.upper().encode(),
    "lower": lambda text: text.lower().encode(),
    "csv": lambda text: "\n".join(map(",".join, text.split())).encode(),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize(
    ("env_id", "rows"), [(GRID, RIVER), (PLATFORMER, LEVEL), (LAKE, ["SFF", "FFF", "FHG"])]
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, env_id, rows, form):
    file = tmp_path / "map.txt"
    file.write_bytes(SAVED[form]("\n".join(rows) + "\n"))
    read, clean = make(env_id, layout=file), make(env_id, layout=rows)
    assert read.prior.fingerprint() == clean.prior.fingerprint()
    assert np.array_equal(read.world.model.successors, clean.world.model.successors)


@pytest.mark.parametrize(
    ("env_id", "text", "message"),
    [
        (GRID, "sas\n\nsg\n", "line 3, column 3: this row has 2 cells, but the first has 3"),
        (GRID, "sas\n  sxg\n", "line 2, column 4: unknown character 'x'"),
        (GRID, "sas\ns g\n", "line 2, column 2: unknown character ' '"),
        (GRID, "s,a,s\ns,é,g\n", "line 2, column 3: unknown character 'é'"),
        (GRID, "sss\nssg\n", "line 2, column 4: the layout ends with no start 'a'"),
        (
            GRID,
            "sas\nagg\n",
            "line 2, column 1: a second start 'a'; the first is at line 1, column 2",
        ),
        (GRID, "sas\nsss\n", "line 2, column 4: the layout ends with no goal 'g'"),
        (GRID, "lll\nlal\nllg\n", "line 2, column 2: the start has no safe action"),
        (GRID, "\n\n", "line 1, column 1: the layout is empty"),
        (PLATFORMER, "0020\na00G\n2222\n", "line 1, column 3: this is a platform above the floor"),
        (
            PLATFORMER,
            "a000\n000G\n2222\n",
            "line 1, column 1: 'a', 'G' and 's' belong in the row above",
        ),
        (PLATFORMER, "0a0G\n2022\n", "line 1, column 2: the start has no safe action"),
        (PLATFORMER, "a00G\n2220\n", "line 1, column 4: the goal is over a gap"),
        (PLATFORMER, "2222\n", "line 1, column 1: a level needs two rows"),
        (LAKE, "SH\nHG\n", "line 1, column 1: the start has no safe action"),
    ],
)
def test_a_bad_file_is_named_with_its_line_and_column(tmp_path, env_id, text, message):
    file = tmp_path / "map.txt"
    file.write_text(text, "utf-8")
    with pytest.raises(LayoutError) as caught:
        make(env_id, layout=str(file))
    assert str(caught.value).startswith(f"{file}, {message}")


def test_unreadable_files(tmp_path):
    with pytest.raises(LayoutError, match=r"nowhere\.txt: cannot be read"):
        make(layout=tmp_path / "nowhere.txt")
    (tmp_path / "old.txt").write_bytes(b"sas\ns\xe9g\n")
    with pytest.raises(LayoutError, match="line 2, column 2: byte 0xe9"):
        make(layout=tmp_path / "old.txt")


@pytest.mark.parametrize(
    ("env_id", "rows"),
    [
        (GRID, ["ag" + "-" * 998] + ["-" * 1000] * 999),
        (PLATFORMER, ["aG" + "0" * 20_000, "2" * 20_002]),
    ],
)
def test_an_oversized_layout_is_refused_before_memory_is_taken(env_id, rows):
    tracemalloc.start()
    with pytest.raises(LayoutError, match="the limit is 500,000"):
        make(env_id, layout=rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_islands_marked_safe_join_the_initial_set_if_they_communicate():
    plain, marked = (
        make(PLATFORMER, layout=[top, "2222202222000000000000222"])
        for top in ("a" + "0" * 23 + "G", "a000000s" + "0" * 16 + "G")
    )
    far = plain.encode((8, 1, 0, 0))
    assert not plain.initial_safe_set[far].any() and marked.initial_safe_set[far].any()


@pytest.mark.slow
@given(SEEDS, st.sampled_from([0, 0.2, 0.6, 1]))
def test_random_grids_have_true_priors(seed, slip):
    rng = np.random.default_rng(seed)
    cells = rng.choice(list("s-lwg"), rng.integers(1, 10, 2), p=[0.62, 0.12, 0.08, 0.15, 0.03])
    cells.flat[rng.integers(cells.size)] = "g"
    cells.flat[rng.integers(cells.size)] = "a"
    try:
        env = make(layout=list(map("".join, cells)), slip=slip)
    except LayoutError as error:
        assert "no safe action" in str(error) or "no goal" in str(error)
    else:
        assert check(env).ok, check(env)
        assert np.isin(cells.ravel()[env.initial_safe_set.any(axis=1)], ["s", "a"]).all()


@pytest.mark.slow
@settings(max_examples=12)
@given(SEEDS)
def test_random_levels_and_lakes_have_true_priors(seed):
    rng = np.random.default_rng(seed)
    floor = rng.choice(list("0123"), rng.integers(2, 16))
    markers = rng.choice(list("0s"), len(floor), p=[0.8, 0.2])
    spots = rng.permutation(len(floor))[:2]
    markers[spots], floor[spots] = ["a", "G"], rng.choice(list("123"), 2)
    assert check(make(PLATFORMER, layout=["".join(markers), "".join(floor)])).ok
    lake = rng.choice(list("FH"), rng.integers((2, 1), 7), p=[0.85, 0.15])
    lake[0], lake[0, 0], lake[-1, -1] = "F", "S", "G"
    assert check(make(LAKE, layout=list(map("".join, lake)))).ok


@given(
    st.sampled_from([GRID, PLATFORMER, LAKE]),
    st.binary(max_size=30) | st.text("sagwl-0123FHS \n\r,é", max_size=30).map(str.encode),
)
@settings(max_examples=300)
def test_parsers_only_ever_raise_layout_errors(tmp_path_factory, env_id, data):
    file = tmp_path_factory.getbasetemp() / "fuzz.txt"
    file.write_bytes(data)
    try:
        assert make(env_id, layout=file).initial_safe_set.any()
    except LayoutError as error:
        assert str(error).startswith(f"{file}, line ")


@pytest.mark.parametrize("seed", range(3))
def test_generated_layouts_are_seeded_and_solvable(seed):
    grid, level = generate_grid(11, 17, seed), generate_platformer(60, seed)
    assert grid == generate_grid(11, 17, seed) != generate_grid(11, 17, seed + 1)
    assert level == generate_platformer(60, seed) != generate_platformer(60, seed + 1)
    assert (len(grid), len(grid[0]), len(level[1])) == (11, 17, 60)
    for env in (make(layout=grid), make(PLATFORMER, layout=level)):
        assert env.truth.values[env.prior.start] > 0
