"""What `Equations` can be written with, and what each mistake is told."""

import math
import pickle
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from agents import Shield
from ase_gym import Equations, presets, rk4
from ase_gym.tubes.model import Model
from tests.equation_systems import Simulated

PUSH, MATRIX = gym.spaces.Box(-1, 1, (1,)), np.array([[1, 0.1], [-0.2, 0.9]])
PLAIN = Equations(
    lambda x, u, p: x + 0.1 * u * p.gain, (-1, -1), (1, 1), constants={"gain": (1, 1.1)}
)


def _in_place(x, u, p):
    ahead = x.copy()
    ahead[0] += p.gain
    ahead *= 2
    return ahead


@pytest.mark.parametrize(
    "step",
    [
        lambda x, u, p: MATRIX @ x + np.array([0, 0.1]) * u[0],
        lambda x, u, p: x @ MATRIX.T - MATRIX.dot(x) / p.gain,
        lambda x, u, p: np.array([[p.gain, 1], [0, x[0]]]) @ x,
        lambda x, u, p: np.sin(np.array([x[0], x[1]])) + np.abs(np.array([u[0], 1.0])),
        lambda x, u, p: np.clip(x, -0.1, [0.2, 0.5]) + np.clip(u[0], None, p.gain),
        lambda x, u, p: np.maximum(np.stack([x[0], u[0]]), x[::-1]) * np.sign(x),
        lambda x, u, p: [np.sum(x**2) + sum(x), x.mean() + x.max() - np.min(x) + np.prod(x)],
        lambda x, u, p: np.concatenate([x[1:], u]) / np.linalg.norm(x),
        lambda x, u, p: (np.float32(2) * x[0] ** np.int64(2), 2 ** x[1] + np.sqrt(p.gain)),
        lambda x, u, p: [x[0] + 0.1 * u, 3],
        lambda x, u, p: np.outer(x, x).sum(axis=0) + np.zeros_like(x) + np.cumsum(x),
        _in_place,
        rk4(lambda x, u, p: [x[1], -np.sin(x[0]) * p.gain + u[0]], 0.1),
        rk4(lambda x, u, p: (1, np.maximum(x, 0)[0]), 0.1),
    ],
)
def test_plain_numpy_is_traced(step):
    model, x, u = Model(replace(PLAIN, step=step), PUSH), np.array([0.3, -0.7]), np.array([0.4])
    expected = np.hstack(step(x.copy(), u, SimpleNamespace(gain=1.05)))
    assert model.values(model.step, np.array([0, 0, 1.05]), [x], u)[0] == pytest.approx(expected)


def test_rk4_is_of_fourth_order():
    errors = [abs(rk4(lambda x, u, p: -x, dt)([1.0], 0, 0)[0] - math.exp(-dt)) for dt in (0.2, 0.1)]
    assert errors[0] / errors[1] == pytest.approx(32, rel=0.05)


TURNING = {"periodic": {0: 2 * np.pi}, "low": (-np.inf, -1), "high": (np.inf, 1)}


def _into_floats(x, u, p):
    (ahead := np.zeros(2))[0] = x[0]
    return ahead


def _long(x, u, p):
    while True:
        x = np.sin(x)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"step": lambda x, u, p: x if x[0] > 0 else -x}, "`step` cannot be traced.* np.maximum"),
        ({"step": lambda x, u, p: [max(x[0], 0), x[1]]}, "branches on a traced value"),
        ({"step": lambda x, u, p: np.where(x == 0, x, u)}, "np.equal is not supported"),
        ({"step": lambda x, u, p: [math.sin(x[0]), x[1]]}, "as math.sin.* NumPy's sin"),
        ({"step": lambda x, u, p: np.floor(x)}, "np.floor is not supported; write it with"),
        ({"step": lambda x, u, p: np.linalg.solve(np.outer(x, x), x)}, "`step` .* singular matrix"),
        ({"step": _into_floats}, "arrays of floats|setting an array element"),
        ({"step": lambda x, u, p: [x[0]]}, "gives 1 numbers, and must give 2"),
        ({"step": lambda x, u, p: x + u[1]}, "with 2 coordinates in x and 1 in u: IndexError"),
        ({"step": lambda x, u, p: None}, "`step`"),
        ({"step": lambda x, u, p: x + np.nan}, "NaN or infinity"),
        ({"step": lambda x, u, p: x * p.gian}, "no p.gian.*gain"),
        ({"step": rk4(lambda x, u, p: [x[0]], 0.1)}, r"the rate has the shape \(1,\)"),
        ({"step": _long}, "20,001 operations; the limit is 20,000"),
        ({"step": "x + u"}, r"step must be a function \(x, u, p\)"),
        ({"margins": lambda x, p: 0 < x[0] < 1}, "`margins` cannot be traced"),
        ({"margins": lambda x, p: np.stack([x[0] > 0, x[1]])}, "cannot be traced faithfully"),
        ({"margins": lambda x, p: p.scene}, "give `scene`"),
        ({"backup": lambda x, p: x}, "must give 1, one for each part of the input"),
        ({"low": (-1, 2)}, r"low\[1\] is 2, and must be below"),
        ({"low": (-1, np.nan)}, "low holds NaN"),
        ({"low": (-1, -1, -1)}, "high must be 3 numbers"),
        ({"low": [-1] * 33, "high": [1] * 33}, "33 coordinates; the limit is 32"),
        ({"low": (-1, -np.inf)}, "infinite side.* give `rest`"),
        ({"constants": {"gain": (2, 1)}}, "runs from 2 down to 1"),
        ({"constants": {"gain": (1, np.inf)}}, "holds NaN or infinity"),
        ({"constants": {"my gain": (1, 2)}}, "cannot be read as p.name"),
        ({"constants": {f"c{n}": (0, 1) for n in range(17)}}, "17 entries; the limit is 16"),
        ({"disturbances": {"gain": (0, 1)}}, "both a constant and a disturbance"),
        ({"noise": -1}, "at least 0"),
        ({"rest": (0, 1)}, r"rest\[1\] is 1, which is not inside"),
        ({"rest": (0,)}, "rest must be 2 numbers"),
        (
            {"step": lambda x, u, p: [x[0] + x[1], x[1] + u[0]], "rest": (0, 0.5)},
            "cannot stay near",
        ),
        ({"periodic": [0]}, "periodic must be a dict"),
        ({"periodic": {2: 1}}, "a key of periodic must be an integer from 0 to 1"),
        ({"periodic": {"angel": 1}, "names": ("angle", "spin")}, "did you mean 'angle'"),
        ({"periodic": {0: 0}}, r"periodic\[0\] must be .* not 0"),
        ({"periodic": {0: 6}}, r"coordinate 0 is periodic, so low\[0\] and high\[0\] must be inf"),
        (
            {**TURNING, "step": lambda x, u, p: [x[0] + x[1], x[1] + u[0] - x[0]]},
            "`step` is not periodic in coordinate 0",
        ),
        ({**TURNING, "margins": lambda x, p: [np.cos(x[0] / 2)]}, "`margins` is not periodic"),
        ({"scene_speed": 0.1}, "give `scene` too"),
        ({"scene": min, "scene_speed": -1}, "scene_speed must be at least 0"),
        ({"per_episode": {"gain": (0, 1)}}, "both a constant and in `per_episode`"),
        ({"horizon": 0}, "horizon must be"),
        ({"evade": 1}, r"evade must be a function \(x, u, p\)"),
        ({"inputs": [0, 1]}, "a Box action must be bounded, and takes no `inputs`"),
    ],
)
def test_a_mistake_is_named_before_any_step(changes, words):
    with pytest.raises(ValueError, match=words):
        Shield(Simulated(replace(PLAIN, **changes), {}, PUSH, 0))


@pytest.mark.parametrize(
    "changes", [{"step": lambda x, u, p: [2 * x[0], x[1] + u[0]]}, {"backup": lambda x, p: [1]}]
)
def test_a_backup_that_cannot_do_is_named_at_the_first_reset(changes):
    with pytest.raises(ValueError, match="the backup is the cause"):
        Shield(Simulated(replace(PLAIN, **changes), {}, PUSH, 0)).reset(seed=0)


def test_what_a_shield_cannot_do_under_equations():
    with pytest.raises(ValueError, match="inputs has 3 rows, and needs one for each of Discrete"):
        Shield(Simulated(replace(PLAIN, inputs=[0, 1, 2]), {}, gym.spaces.Discrete(2), 0))
    with pytest.raises(ValueError, match="needs Rules"):
        Shield(Simulated(PLAIN, {}, PUSH, 0), risk=0.1)


def test_the_presets_can_be_sent_to_another_process():
    told = presets.cart_pole_on_track(gym.make("CartPole-v1"))
    assert pickle.loads(pickle.dumps(told)).fingerprint() == told.fingerprint()
