"""`SafetyFilter` beside two other safety filters on CartPole-v1 with its track, at random.

The peers are no dependency: `pip install cbfpy hj_reachability` first. Each is tuned on the true
model, with other seeds, for the fewest actions replaced with no fall. It keeps that setting for the
model that is off, whose push is 20% too strong and whose gravity is 20% too weak.

cbfpy asks for some settings on a CPU, so run this with them:

    export JAX_PLATFORMS=cpu JAX_ENABLE_X64=1 OPENBLAS_NUM_THREADS=1
    export XLA_FLAGS=--xla_cpu_multi_thread_eigen=false

The filters take turns in blocks of steps, so that a machine whose speed drifts treats all alike.
"""

import time
import warnings
from dataclasses import replace
from functools import partial
from itertools import product

import cbfpy
import gymnasium as gym
import hj_reachability as hj
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_continuous_are

from agents import SafetyFilter
from ase_gym import presets

TRUE = {"gravity": 9.8, "push": 10 / 1.1, "share": 0.1 / 1.1, "length": 0.5}
OFF = {**TRUE, "push": 1.2 * TRUE["push"], "gravity": 0.8 * TRUE["gravity"]}
LIMITS = np.array([2.4, 4, 0.2094, 4])
SECONDS = 0.02
STEPS = 30_000
BLOCK = 500


def rate(x, u, gravity, push, share, length):
    sin, cos = jnp.sin(x[2]), jnp.cos(x[2])
    shove = push * u + share * length * x[3] ** 2 * sin
    spin = (gravity * sin - cos * shove) / (length * (4 / 3 - share * cos**2))
    return jnp.array([x[1], shove - share * length * spin * cos, x[3], spin])


def affine_parts(model):
    """Return f and g, with rate = f + g·u."""
    moves = partial(rate, **model)
    return lambda x: moves(x, 0.0), lambda x: (moves(x, 1.0) - moves(x, 0.0))[:, None]


def reachability(model):
    """Return filters by their margins. An action passes if its successor's value is above that."""
    f, g = affine_parts(model)

    class Cart(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, state, time):
            return f(state)

        def control_jacobian(self, state, time):
            return g(state)

        def disturbance_jacobian(self, state, time):
            return jnp.zeros((4, 1))

    one, ends = jnp.ones(1), 1.1 * LIMITS
    cart = Cart("max", "min", hj.sets.Box(-one, one), hj.sets.Box(0 * one, 0 * one))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
        hj.sets.Box(-ends, ends), (21,) * 4
    )
    settings = hj.SolverSettings.with_accuracy(
        "medium", hamiltonian_postprocessor=hj.solver.backwards_reachable_tube
    )
    room = (1 - jnp.abs(grid.states) / LIMITS).min(axis=-1)
    values = hj.step(settings, cart, grid, 0.0, room, -3.0, progress_bar=False)

    @jax.jit
    def successor_values(x):
        ahead = (x + SECONDS * rate(x, u, **model) for u in (-1, 1))
        return jnp.nan_to_num(jnp.array([grid.interpolate(values, y) for y in ahead]), nan=-9)

    def choose(margin, obs, action):
        found = np.asarray(successor_values(obs))
        return action if found[action] > margin else int(found.argmax())

    successor_values(np.zeros(4, np.float32))
    return {
        margin: partial(choose, margin) for margin in (0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
    }


def barrier(model, effort, gain):
    """The barrier is the largest level set of an LQR cost in the box. It needs no other state."""
    f, g = affine_parts(model)
    a, b = (np.asarray(part, float) for part in (jax.jacobian(f)(jnp.zeros(4)), g(jnp.zeros(4))))
    cost = solve_continuous_are(a, b, np.diag(LIMITS**-2), np.array([[effort]]))
    cost /= (0.9 * LIMITS**2 / np.diag(np.linalg.inv(cost))).min()

    class Config(cbfpy.CBFConfig):
        def f(self, z):
            return f(z)

        def g(self, z):
            return g(z)

        def h_1(self, z):
            return jnp.array([1 - z @ cost @ z])

        def alpha(self, h):
            return gain * h

    cbf = cbfpy.CBF.from_config(Config(4, 1, -np.ones(1), np.ones(1)))

    def choose(obs, action):
        wanted = np.array([2.0 * action - 1])
        safe = np.asarray(cbf.safety_filter(obs.astype(float), wanted))
        return action if abs(safe - wanted) < 0.05 else 1 - action

    choose(np.zeros(4), 0)
    return choose


class Peer:
    """A filter that keeps no state, and is a function of the observation and the proposal."""

    def __init__(self, choose):
        self.choose = choose

    def between_episodes(self):
        pass

    def reset(self, obs):
        pass

    def observe(self, obs, lost, truncated):
        pass


class Ours:
    """It learns within its calls, or with `realtime` in an `update` before each episode."""

    def __init__(self, constants, realtime=False):
        env = gym.make("CartPole-v1")
        prior = replace(presets.cart_pole_on_track(env), constants=constants)
        self.safety = SafetyFilter(
            prior, env.action_space, time_limit=500, realtime=realtime, seed=0
        )
        self.reset = self.safety.reset
        self.reset(np.zeros(4))
        self.update_seconds = 0.0

    def between_episodes(self):
        if self.safety.realtime:
            _, seconds = timed(self.safety.update)
            self.update_seconds += seconds

    def choose(self, obs, action):
        """Return None where the episode must stop."""
        decision = self.safety.filter(action)
        return None if decision.stop else decision.action

    def observe(self, obs, lost, truncated):
        self.safety.observe(obs, lost, truncated, violation=lost)


class Run:
    """One filter under random proposals. `seconds` leaves out the environment's own time."""

    def __init__(self, controller, seed):
        self.controller = controller
        self.env = gym.make("CartPole-v1")
        self.rng = np.random.default_rng(seed)
        self.obs, _ = self.env.reset(seed=seed)
        controller.reset(self.obs)
        self.falls = 0
        self.replaced = 0
        self.seconds = 0.0

    def timed(self, call, *arguments):
        began = time.perf_counter()
        result = call(*arguments)
        self.seconds += time.perf_counter() - began
        return result

    def restart(self):
        self.controller.between_episodes()
        self.obs, _ = self.env.reset()
        self.timed(self.controller.reset, self.obs)

    def go_on(self, steps):
        controller = self.controller
        for action in self.rng.integers(2, size=steps).tolist():
            taken = self.timed(controller.choose, self.obs, action)
            while taken is None:
                self.restart()
                taken = self.timed(controller.choose, self.obs, action)
            self.obs, _, lost, truncated, _ = self.env.step(taken)
            self.timed(controller.observe, self.obs, lost, truncated)
            self.falls += lost
            self.replaced += taken != action
            if lost or truncated:
                self.restart()


def tuned(filters):
    def falls_and_replacements(key):
        run = Run(Peer(filters[key]), seed=1)
        run.go_on(STEPS // 3)
        return run.falls, run.replaced

    return min(filters, key=falls_and_replacements)


def timed(build):
    began = time.perf_counter()
    return build(), time.perf_counter() - began


def controllers():
    """Yield the name of each row, its controller, and the seconds that it took to set up."""
    # This one is thrown away. It leaves our kernels compiled.
    Run(Ours(TRUE), seed=2).go_on(BLOCK)
    ranges = {name: (0.7 * value, 1.3 * value) for name, value in OFF.items()}
    for name, told in (("true", TRUE), ("off, ±30%", ranges), ("off, as if exact", OFF)):
        yield f"ours: {name}", *timed(partial(Ours, told))
    yield "ours: off, ±30%, realtime", *timed(partial(Ours, ranges, realtime=True))
    setting = tuned({pair: barrier(TRUE, *pair) for pair in product((0.1, 1, 10), (2, 10, 30))})
    margin = None
    for name, model in (("true", TRUE), ("off", OFF)):
        choose, seconds = timed(partial(barrier, model, *setting))
        yield f"cbfpy {setting}: {name}", Peer(choose), seconds
        filters, seconds = timed(partial(reachability, model))
        if margin is None:
            margin = tuned(filters)
        yield f"hj_reachability ({margin}): {name}", Peer(filters[margin]), seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [(name, Run(one, seed=0), seconds) for name, one, seconds in controllers()]
    for _ in range(STEPS // BLOCK):
        for _, run, _ in rows:
            run.go_on(BLOCK)
    print("| filter, and what it is told | falls | replaced | set-up | a step | relative |")
    _, first, _ = rows[0]
    for name, run, seconds in rows:
        counts = f"{run.falls} | {run.replaced / STEPS:.0%} | {seconds:.2g} s"
        cost = f"{run.seconds / STEPS * 1e3:.2g} ms | {run.seconds / first.seconds:.2f}"
        print(f"| {name} | {counts} | {cost} |")
    for name, run, _ in rows:
        if isinstance(run.controller, Ours):
            stats = run.controller.safety.stats
            print(f"{name}: {stats['stops']} stops; guarantee: {run.controller.safety.guarantee}")
            print(f"{name}: {run.controller.update_seconds:.2g} s in `update`")
