"""Layouts as spreadsheets, table libraries and people write them."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import MAPS, FrozenLakeEnv, generate_random_map
from hypothesis import given
from hypothesis import strategies as st

from ase_gym import LayoutError, check, from_toy_text
from ase_gym.worlds.sheet import Misfit, Sheet
from tests.helpers import GRID, PLATFORMER, RIVER, make

LAKE, LEVEL = "SafeFrozenLake8x8-v0", ["00a000000G0", "22222002222"]


def joined(rows, between=",", before="", after=""):
    return [before + between.join(row) + after for row in rows]


FORMS = {
    "quoted": lambda rows: joined(rows, '","', '"', '"'),
    "quoted rows": lambda rows: joined(rows, "", '"', '"'),
    "from B3": lambda rows: [",,,", ",,,", *joined(rows, ",", ",", ",,"), ",,,"],
    "rows in column B": lambda rows: joined(rows, "", ","),
    "tabs from column B": lambda rows: joined(rows, "\t", "\t"),
    "semicolons": lambda rows: ["sep=;", *joined(rows, "; ")],
    "spaces": lambda rows: joined(rows, "  ", " "),
    "a title": lambda rows: ["My river, version 2", "", *rows],
    "a title as wide as the map": lambda rows: ["Quiet evening"[: len(rows[0])], *rows],
    "a title in a cell": lambda rows: ["River" + "," * 12, *joined(rows)],
    "comments": lambda rows: ["# sag", rows[0], "// the middle", *rows[1:], "#end of it"],
    "digits with a point": lambda rows: [line.replace("2", "2.0") for line in joined(rows)],
    "lists": lambda rows: list(map(list, rows)),
    "an array": lambda rows: np.array(list(map(list, rows))),
    "an array of rows": np.array,
    "bytes": lambda rows: np.asarray(rows, dtype="c"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("env_id", "rows"), [(GRID, RIVER), (PLATFORMER, LEVEL)])
def test_ordinary_forms_read_like_clean_ones(env_id, rows, form):
    read, clean = make(env_id, layout=FORMS[form](rows)), make(env_id, layout=rows)
    assert read.prior.fingerprint() == clean.prior.fingerprint()


def test_numbers_a_name_and_a_home_folder(tmp_path, monkeypatch):
    cells = [[0, "a", 0.0, "G"], [2, 2.0, np.int64(2), 2]]
    assert make(PLATFORMER, layout=cells).P == make(PLATFORMER, layout=["0a0G", "2222"]).P
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "lake.txt").write_text("\n".join(MAPS["4x4"]))
    for layout in ("~/lake.txt", gym.make("FrozenLake-v1").unwrapped.desc):
        assert make(LAKE, layout=layout).P == make(LAKE, layout="4x4").P


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ("0,a,,0,G\n2,2,,2,2", "line 1, column 5: cell C1 is blank"),
        (",a,0,G\n2,2,2,2", "line 1, column 1: cell A1 is blank"),
        ("0\ta\tG\t0\n2\t2\t2\t", "line 2, column 7: cell D2 is blank"),
        ("0 a   0 G\n2 2   2 2", "line 1, column 5: cell C1 is blank"),
        ([[0, "a", None, "G"], [2, 2, np.nan, 2]], "cell C1 is blank"),
        ("0,0,0\n,,\n0,a,G\n2,2,2", "line 2, column 1: this row's cells are blank"),
        ("0,0,0\n0,0,0\n0,a,G\n2,22,2", "line 4, column 3: cell B4 holds '22'"),
        (",0,0,0\n0,0,a,G\n,2,2,2", "line 2, column 1: this cell is left of the map"),
        ("00\n000\n0aG\n222", "line 1, column 3: this row has 2 cells, but most have 3"),
        ("000\n0,aG\n222", "line 2, column 2: unknown character ','"),
        ("0x0\n0aG\n222", "line 1, column 2: unknown character 'x'.*If this line is a title"),
        ("#DIV/0!,0,0,0\n0,0,a,G\n2,2,2,2", "cell A1 holds '#DIV/0!'"),
        ("0000 is the sky\n00aG\n2222", "line 1, column 5: unknown character ' '"),
        ("00sky00\n000aG\n22222", "line 1, column 4: unknown character 'k'"),
        ("###\n0aG\n222", "line 1, column 1: unknown character '#'"),
        ("...\n0aG\n222", "line 1, column 1: unknown character '.'"),
    ],
)
def test_the_real_culprit_is_named(layout, message):
    with pytest.raises(LayoutError, match=message):
        make(PLATFORMER, layout=layout)


@given(
    st.sampled_from([",", ";", "\t"]),
    st.lists(st.lists(st.sampled_from(["s", "l", "s", ""]), min_size=4, max_size=4), max_size=5),
)
def test_no_cell_is_ever_moved(separator, table):
    filled = np.argwhere(np.array(table, str).reshape(-1, 4) != "")
    try:
        rows = Sheet(joined(table, separator), "sl").rows
    except Misfit:
        return
    # One cell to a line is a plain column, which has nothing beside it to be out of line with.
    if len(rows[0]) > 1:
        (top, left), (bottom, right) = filled.min(axis=0), filled.max(axis=0) + 1
        assert [list(row) for row in rows] == [row[left:right] for row in table[top:bottom]]


@pytest.mark.parametrize("seed", range(12))
def test_a_lake_that_can_be_crossed_safely_loads(seed):
    rows = generate_random_map(8, p=0.85, seed=seed)
    lake = FrozenLakeEnv(desc=rows)
    try:
        from_toy_text(lake.P, start=0, danger=lake.desc.ravel() == b"H", initial_safe_set=[1] * 64)
    except ValueError:
        with pytest.raises(LayoutError, match="no safe action"):
            make(LAKE, layout=rows)
    else:
        assert check(make(LAKE, layout=rows)).ok
