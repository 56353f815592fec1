"""Tubes, terminal sets and the constants' set, on random systems whose truth is known."""

from itertools import product
from types import SimpleNamespace

import gymnasium as gym
import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from scipy.optimize import linprog

from ase_gym import Equations, rk4
from ase_gym.tubes import strips
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.model import Model
from ase_gym.tubes.plans import InitialCondition, PlanSearch
from tests.helpers import SEEDS

FEW = settings(max_examples=settings().max_examples // 3)
NO_SCENE = np.zeros(0)


class System:
    """A chain of two or three integrators with random nonlinear terms, which one input drives."""

    def __init__(self, seed, width):
        self.rng = rng = np.random.default_rng(seed)
        size, (a, b, c) = int(rng.integers(2, 4)), rng.uniform(-1, 1, 3).tolist()

        def rate(x, u, p):
            sin = np.frompyfunc(mpmath.sin, 1, 1) if isinstance(x[0], mpmath.mpf) else np.sin
            last = (4 * u[0] + p.wind) / p.mass + p.pull * sin(a * x[size - 2]) + b * x[-1] * x[-2]
            return [*x[1:-1], x[-1] + c * p.pull * x[-1] ** 2 / 10, last]

        ranges = {"mass": (1 - width, 1 + width), "pull": (2 - 2 * width, 2 + 2 * width)}
        self.equations = Equations(
            rk4(rate, 0.1)
            if rng.random() < 0.3
            else lambda x, u, p: x + 0.1 * np.stack(rate(x, u, p)),
            [-2] * size,
            [2] * size,
            constants=ranges,
            disturbances={"wind": (-0.02, 0.05)},
            noise=rng.choice([0, 5e-4], size),
            rest=(None,) + (0,) * (size - 1),
            inputs=(inputs := [None, None, [-0.5, 0, 0.5], [-0.3, 0.3]][rng.integers(4)]),
        )
        space = gym.spaces.Discrete(len(inputs)) if inputs else gym.spaces.Box(-1, 1, (1,))
        self.model = Model(self.equations, space)
        self.truth = {
            k: float(rng.choice([*ends, rng.uniform(*ends)])) for k, ends in ranges.items()
        }

    def step(self, x, action, signs=None):
        """Exactly, with the disturbance and the noise at their bounds."""
        signs = self.rng.choice([-1, 1], len(x) + 1) if signs is None else signs
        p = SimpleNamespace(**self.truth, wind=0.05 if signs[-1] > 0 else -0.02)
        with mpmath.workdps(40):
            x = np.array([mpmath.mpf(value) for value in x])
            return (
                self.equations.step(x, self.model.input_of(action).tolist(), p)
                + self.equations.noise * signs[:-1]
            )

    def action(self):
        return self.model.action_for(self.rng.uniform(-1.2, 1.2, 1))

    def read(self, x):
        return self.equations.as_state(np.float32([float(value) for value in x]))

    def samples(self, count, jolt=0.0):
        for _ in range(count):
            x, action = self.rng.uniform(-1, 1, self.model.size), self.action()
            yield (
                self.read(x),
                action,
                self.read(self.step(x, action) + jolt * self.rng.choice([-1, 1])),
            )


def holds(piece, values):
    """Whether some symbols in the cube give these constants."""
    generators, offset = piece.generators, np.array(values) - piece.centre
    symbols = np.linalg.lstsq(generators, offset, rcond=None)[0].clip(-1, 1)
    return (
        piece.box.holds(values) and (abs(generators @ symbols - offset) <= 10 * piece.error).all()
    )


def learned(system, rows):
    """Return the set after each row, until one is refuted."""
    constants = ConstantSet(system.model)
    for row in rows:
        if not constants.add(constants.sample_of(*row)) or (
            constants.is_due and not constants.narrow()
        ):
            return
        yield constants


@FEW
@given(SEEDS)
def test_the_true_constants_never_leave_the_set(seed):
    system, count = System(seed, 0.3), 0
    for count, constants in enumerate(learned(system, system.samples(60)), start=1):
        assert holds(constants.whole, [*system.truth.values()]), count
    assert count == 60 and constants.whole.box.widths[0] < 0.1
    parts = constants.split(8, constants.held[:2], 1.0)
    assert any(holds(part, [*system.truth.values()]) for part in parts)
    assert holds(constants.whole.hull_of(parts), [*system.truth.values()])


@FEW
@given(SEEDS)
def test_a_false_model_is_caught(seed):
    system = System(seed, 0.1)
    if seed % 2:
        system.truth["mass"] = 1.2
    assert len(list(learned(system, system.samples(60, jolt=0.02 * (1 - seed % 2))))) < 60


def test_samples_that_each_fit_but_not_together():
    system, constants = (system := System(0, 0.3)), ConstantSet(system.model)
    for system.truth["mass"] in (0.8, 1.2):
        assert all(constants.add(constants.sample_of(*row)) for row in system.samples(5))
    before = constants.whole
    assert not constants.narrow() and constants.whole is before


@pytest.mark.parametrize(
    "solver",
    [strips.by_linear_programs, strips.by_least_squares, lambda d, r, m: np.ones((len(d), len(r)))],
)
@FEW
@given(SEEDS)
def test_a_bound_holds_whatever_the_solver_says(solver, seed):
    rng = np.random.default_rng(seed)
    rows, directions = 5 * rng.normal(size=(9, 3)), rng.normal(size=(4, 3))
    middles = rows @ rng.uniform(-1, 1, 3) + rng.uniform(-1, 1, 9)
    problem = np.vstack([rows, -rows]), np.append(1 + middles, 1 - middles)
    exact = [linprog(direction, *problem, bounds=(-1, 1)).fun for direction in directions]
    least, _ = strips.least_values(directions, rows, middles, solver)
    assert (least <= np.add(exact, 1e-9)).all()
    assert solver is not strips.by_linear_programs or least == pytest.approx(exact, abs=1e-5)


def _search(system):
    return PlanSearch(system.model, Designs(system.model, ConstantSet(system.model)))


def _design(search):
    return search.designs.at(np.zeros(search.model.size), NO_SCENE)


@FEW
@given(SEEDS)
def test_every_run_under_a_plan_stays_in_its_tube_and_then_in_the_box(seed):
    search = _search(system := System(seed, 0.02))
    x, action = system.rng.uniform(-0.5, 0.5, system.model.size), system.action()
    now = InitialCondition(np.array(system.read(x)), NO_SCENE, None)
    rest = search.equilibrium_for(now, _design(search))
    assume(first := search.plan_after(now, action, [rest]))
    bounds = search.follow(now, action, rest).bounds[: len(first.schedule) + 1].copy()
    for signs in [None, *map(np.array, product((-1, 1), repeat=len(x) + 1))][::3]:
        state, plan = system.step(x, action, signs), first
        for _ in range(len(bounds) + 60):
            low, high = bounds[plan.step] if plan.step < len(bounds) else (-2, 2)
            assert ((low <= state) & (state <= high)).all()
            state = system.step(
                state, search.next_action(np.array(system.read(state)), plan), signs
            )
            plan = plan.later()


@FEW
@given(SEEDS)
def test_runs_from_the_edge_of_a_terminal_set_stay_in_its_hull(seed):
    search = _search(system := System(seed, 0.02))
    assume((design := _design(search)).has_terminal_sets and design.backup.settles.all())
    rest = search.equilibrium_for(InitialCondition(design.backup.centre, NO_SCENE, None), design)
    sets = design.terminal_sets
    number = system.rng.integers(len(sets.shapes))
    centre = sets.centre
    shape = sets.shapes[number]
    low, high = sets.hull(number)
    for i, side in product(range(len(centre)), (-1, 1)):
        state = centre + side * (1 - 1e-5) * shape[i] / np.sqrt(shape[i, i])
        for _ in range(40):
            state = system.step(
                state,
                search.action_of(np.array(system.read(state)), rest),
                np.full(len(centre) + 1, side),
            )
            assert ((low <= state) & (state <= high)).all()


def test_a_law_that_drifts_has_a_plan_only_for_as_long_as_there_is_room():
    creeping = Equations(lambda x, u, p: x + 0.1 * u, -1, 1, noise=1e-5, backup=lambda x, p: [0])
    model = Model(creeping, gym.spaces.Box(-1, 1, (1,)))
    search = PlanSearch(model, Designs(model, ConstantSet(model)))

    def plan(position, steps_left=None, horizon=None):
        now = InitialCondition(np.array([position]), NO_SCENE, steps_left, horizon)
        return search.plan_after(now, (0.0,), [search.equilibrium_for(now, _design(search))])

    assert plan(0.0) is None
    assert plan(0.899, horizon=10_000).expires and plan(0.901, horizon=10_000) is None
    assert not plan(0.99, steps_left=900).expires and plan(0.992, steps_left=900) is None
