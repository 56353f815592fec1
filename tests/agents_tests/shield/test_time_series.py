"""A measured log with one row for each instant, under `learn` and under `check`."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from agents import PriorContradiction, SafetyFilter
from ase_gym import check
from tests.plain_plants import CART, PUSH, roll

NAMED = replace(CART, names=("place", "speed"))
ENCODER = replace(
    NAMED, measure=lambda x, p: [x[0]], sensor_noise=1e-3, start=((-0.1, -0.01), (0.1, 0.01))
)


def series(rows=30, noise=0.0, sensor=0.0, delay=0, seed=0):
    """Return the readings and the commands of a cart that is kept near the middle."""
    rng = np.random.default_rng(seed)
    states = [np.zeros(2)]
    commands = [0.0] * delay
    for row in range(rows):
        commands.append(np.clip(rng.uniform(-0.7, 0.7) - states[-1] @ [0.5, 0.8], -1, 1))
        successor = roll(states[-1], [commands[row]], SimpleNamespace(gain=1.05))
        states.append(successor + rng.uniform(-noise, noise, 2))
    readings = np.array(states[:-1]) + rng.uniform(-sensor, sensor, (rows, 2))
    return readings, np.array(commands[delay:])


def learned(prior, *log):
    safety = SafetyFilter(prior, PUSH)
    safety.learn(*log)
    low, high = safety.constants["gain"]
    assert safety.guarantee and low <= 1.05 <= high
    return high - low


def table(**changes):
    states, commands = series()
    columns = {"time": 0.1 * np.arange(30), "speed": states[:, 1], "place": states[:, 0]}
    return {
        key: value
        for key, value in {**columns, "u": commands, **changes}.items()
        if value is not None
    }


def test_every_usual_form_teaches_the_gain():
    states, commands = series()
    in_order = {"pos": states[:, 0], "vel": states[:, 1], "action": commands, "reward": commands}
    dates = np.datetime64("2024-01-01") + np.arange(30) * np.timedelta64(100, "ms")
    shifted = table(u=None, action=commands, time=None)
    shifted |= {f"next_{name}": np.append(shifted[name][1:], np.nan) for name in NAMED.names}
    records = [dict(zip(table(), row, strict=True)) for row in zip(*table().values(), strict=True)]
    logs = [(states, commands), (states.tolist(), commands[:-1].tolist()), ((states, commands),)]
    fields = np.rec.fromarrays([*states.T, commands], names="place,speed,u")
    logs += [(one,) for one in (fields, table(), table(time=dates), in_order, shifted, records)]
    for log in logs:
        assert learned(NAMED, *log) < 1e-3
        assert check(log if len(log) > 1 else log[0], NAMED).ok


def test_episodes_are_parted_by_a_column_or_by_an_empty_row():
    twice = {key: np.tile(column, 2) for key, column in table().items()}
    assert learned(NAMED, {**twice, "episode": ["a"] * 30 + ["b"] * 30}) < 1e-3
    apart = {key: np.insert(column, 30, np.nan) for key, column in twice.items()}
    assert learned(NAMED, apart) < 1e-3
    with pytest.warns(PriorContradiction):
        SafetyFilter(NAMED, PUSH).learn({**twice, "time": np.arange(60)})


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (table(time=np.r_[0:7, 7.06, 8:30]), "too uneven: row 7 comes 1.06 after"),
        (table(time=np.zeros(30)), "too uneven: row 1"),
        (table(time=["noon"] * 30), "neither numbers nor dates"),
        (table(place=np.r_[np.zeros(4), np.nan, np.zeros(25)]), "row 4"),
        (table(u=np.r_[np.zeros(9), 3, np.zeros(20)]), "row 9"),
        (table(place=None, x=np.zeros(30)), r"one for each of the 2 readings \(place, speed\)"),
        (table(u=np.zeros(20)), "equally long"),
        ((np.zeros((30, 2)), np.zeros(20)), "30 readings needs as many actions"),
        ((np.zeros((1_000_001, 2)), np.zeros(1_000_001)), "the limit is 1,000,000"),
    ],
)
def test_a_bad_series_is_named(log, message):
    with pytest.raises(ValueError, match=message):
        SafetyFilter(NAMED, PUSH).learn(log)
    with pytest.raises(ValueError, match=message):
        check(log, NAMED, PUSH)


def test_a_stretch_teaches_what_its_single_steps_do_not():
    readings, commands = series(60, sensor=0.02)
    prior = replace(NAMED, sensor_noise=0.02)
    steps = readings[:-1], commands[:-1], readings[1:]
    assert learned(prior, readings, commands) < 0.05 < 0.1 < learned(prior, *steps)


def test_hidden_coordinates_a_delay_and_missing_readings():
    readings, commands = series(60, sensor=1e-3, delay=2)
    readings[[10, 11, 30]] = np.nan
    assert learned(replace(ENCODER, delay=2), {"place": readings[:, 0], "u": commands}) < 0.01
    with pytest.raises(ValueError, match="Give a time series"):
        SafetyFilter(ENCODER, PUSH).learn(readings[:9, 0], commands[:9], readings[1:10, 0])


def test_rows_outside_the_box_are_left_out():
    states = [[0.0, 0.0]]
    for _ in range(45):
        place, speed = roll(states[-1], [0.75], SimpleNamespace(gain=1.05))
        states.append([1.1, -speed] if place > 1.1 else [place, speed])
    places = np.array(states)[:, 0]
    assert places.max() == 1.1 and places[25:].min() < 0.5
    readings = places + np.random.default_rng(0).uniform(-1e-3, 1e-3, 46)
    assert learned(ENCODER, readings, np.full(46, 0.75)) < 0.05
    assert suggested(check((readings, np.full(46, 0.75)), ENCODER), "sensor_noise") < 1.1e-3


def suggested(report, name):
    (text,) = re.findall(rf"(?:log, |would |: |else ){name}=(\([^)]*\)|[-.e\d]*\d)", str(report))
    return np.array(text.strip("()").split(","), float)


def test_check_tells_the_least_noise():
    log = series(150, noise=0.005)
    report = check(log, NAMED)
    noise = suggested(report, "noise")
    assert not report.ok and ((noise > 0.0045) & (noise < 0.0052)).all()
    assert check(log, replace(NAMED, noise=noise)).ok
    assert not check(log, replace(NAMED, noise=0.9 * noise)).ok
    assert "looks like" not in str(report)
    with pytest.warns(PriorContradiction, match="would fit"):
        SafetyFilter(NAMED, PUSH).learn(*log)


def test_check_tells_the_least_sensor_noise():
    log = series(150, sensor=0.005)
    report = check(log, NAMED)
    bounds = suggested(report, "sensor_noise")
    assert "looks like the sensors' error" in str(report)
    assert ((bounds > 0.0045) & (bounds < 0.0055)).all()
    assert check(log, replace(NAMED, sensor_noise=bounds)).ok
    assert not check(log, replace(NAMED, sensor_noise=0.8 * bounds)).ok


def test_check_names_a_delay_and_an_outlier():
    assert "try delay=2" in str(check(series(60, delay=2), NAMED))
    readings, commands = series(60, sensor=1e-3)
    readings[41] += 0.05
    assert "fit worst are 41," in str(check((readings[:, 0], commands), ENCODER))


@pytest.mark.slow
def test_check_judges_the_starts_if_it_has_a_space():
    readings, commands = series(60, sensor=1e-3)
    log = readings[:, 0], commands
    assert "--    the starts are certified" in str(check(log, ENCODER))
    report = str(check(log, ENCODER, PUSH))
    assert "ok    the starts are certified" in report and "gain is 1.04" in report
    too_fast = replace(ENCODER, start=((0.9, 1.8), (0.9, 1.9)))
    assert "FAIL  the starts are certified" in str(check(log, too_fast, PUSH, time_limit=50))


def test_a_log_is_not_for_other_arguments():
    with pytest.raises(ValueError, match="are for rollouts"):
        check(series(), NAMED, steps=5)
    with pytest.raises(ValueError, match="needs an environment or a log"):
        check("log.csv", NAMED)
