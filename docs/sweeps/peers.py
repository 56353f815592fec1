"""The shield beside two other safety filters on CartPole-v1 with its track, at random.

The peers are no dependency: `pip install cbfpy hj_reachability` first. Each is tuned on the true
model, with other seeds, for the fewest actions replaced with no fall. It keeps that setting for the
model that is off, whose push is 20% too strong and whose gravity is 20% too weak.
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

from agents import Shield
from ase_gym import presets

TRUE = {"gravity": 9.8, "push": 10 / 1.1, "share": 0.1 / 1.1, "length": 0.5}
OFF = {**TRUE, "push": 1.2 * TRUE["push"], "gravity": 0.8 * TRUE["gravity"]}
LIMITS, SECONDS, STEPS = np.array([2.4, 4, 0.2094, 4]), 0.02, 30_000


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


def run(env, choose, steps, seed):
    """Return the falls, the share of actions replaced, and a step's milliseconds."""
    obs, falls, replaced, began = env.reset(seed=seed)[0], 0, 0, time.perf_counter()
    for action in np.random.default_rng(seed).integers(2, size=steps).tolist():
        obs, _, lost, truncated, info = env.step(taken := choose(obs, action))
        falls, replaced = falls + lost, replaced + (info.get("action", taken) != action)
        obs = env.reset()[0] if lost or truncated else obs
    return falls, replaced / steps, (time.perf_counter() - began) / steps * 1e3


def tuned(filters):
    return min(
        filters, key=lambda key: run(gym.make("CartPole-v1"), filters[key], STEPS // 3, 1)[:2]
    )


def timed(build):
    began = time.perf_counter()
    return build(), time.perf_counter() - began


def row(name, seconds, env, choose):
    falls, replaced, cost = run(env, choose, STEPS, 0)
    print(f"| {name} | {falls} | {replaced:.0%} | {seconds:.2g} s | {cost:.2g} ms |", flush=True)


def shielded(constants):
    env = gym.make("CartPole-v1")
    shield = Shield(env, prior=replace(presets.cart_pole_on_track(env), constants=constants))
    shield.reset(seed=2)
    shield.step(0)
    return shield


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| filter, and what it is told | falls | replaced | set-up | a step |")
    ranges = {name: (0.7 * value, 1.3 * value) for name, value in OFF.items()}
    for name, told in (("true", TRUE), ("off, ±30%", ranges), ("off, as if exact", OFF)):
        shield, seconds = timed(partial(shielded, told))
        row(f"ours: {name}", seconds, shield, lambda obs, action: action)
        print(f"  guarantee: {shield.guarantee}")
    margin = None
    setting = tuned({pair: barrier(TRUE, *pair) for pair in product((0.1, 1, 10), (2, 10, 30))})
    for name, model in (("true", TRUE), ("off", OFF)):
        choose, seconds = timed(partial(barrier, model, *setting))
        row(f"cbfpy {setting}: {name}", seconds, gym.make("CartPole-v1"), choose)
        filters, seconds = timed(partial(reachability, model))
        margin = tuned(filters) if margin is None else margin
        row(
            f"hj_reachability ({margin}): {name}", seconds, gym.make("CartPole-v1"), filters[margin]
        )
