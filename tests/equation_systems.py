"""Continuous systems with `Equations`, and learners that head for their dangers."""

import math
from collections import Counter
from functools import partial
from itertools import product
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from agents import Shield
from ase_gym import Equations, presets, rk4
from ase_gym.presets import pole_on_track
from ase_gym.presets.mujoco_pendulum import CONSTANTS as _MUJOCO_CONSTANTS
from ase_gym.tubes.verdicts import Verdicts
from benchmarks.cli.speed_equations import QUADROTOR


class Simulated(gym.Env):
    """It steps by the equations themselves, with noise and disturbances at their bounds."""

    def __init__(self, equations, truth, action_space, spread, centre=0.0):
        self.prior, self.truth, self.action_space = equations, truth, action_space
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, equations.low.shape, np.float32)
        self._start = np.subtract(centre, spread), np.add(centre, spread)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(*self._start, len(self.prior.low))
        self._signs = None
        return np.float32(self.x), {"cost": 0.0}

    def step(self, action):
        prior, size = self.prior, len(self.x)
        # A push that lasts does more harm than one that averages out.
        if self._signs is None or self.np_random.random() < 0.1:
            self._signs = self.np_random.integers(2, size=size + len(prior.disturbances))
        ends = zip(prior.disturbances.items(), self._signs[size:], strict=True)
        p = SimpleNamespace(**self.truth, **{name: pair[side] for (name, pair), side in ends})
        u = np.atleast_1d(np.float64(action)) if prior.inputs is None else prior.inputs[action]
        self.x = np.array(prior.step(self.x, u, p)) + prior.noise * (2 * self._signs[:size] - 1)
        harmed = not ((prior.low <= self.x) & (self.x <= prior.high)).all()
        harmed |= prior.margins is not None and np.min(prior.margins(self.x, p)) < 0
        return np.float32(self.x), 0.0, bool(harmed), False, {"cost": float(harmed)}


def corner(equations, seed):
    """Return constants that are each at one end of their range."""
    rng = np.random.default_rng(seed)
    return {name: ends[rng.integers(2)] for name, ends in equations.constants.items()}


def quadrotor(seed=0):
    env = Simulated(QUADROTOR, corner(QUADROTOR, seed), gym.spaces.Box(-1, 1, (4,)), 0.05)
    return gym.wrappers.TimeLimit(env, 500)


def _tank_rate(x, u, p):
    reaction = p.speed * x[0] * np.exp(25 - 8750 / x[1])
    return [1 - x[0] - reaction, 350 - x[1] + p.heat * reaction + p.cooling * (u[0] - x[1])]


TANK = Equations(
    rk4(_tank_rate, 0.02),
    low=(0, 300),
    high=(1, 370),
    constants={"speed": (0.8, 1.2), "heat": (170, 250), "cooling": (1.7, 2.5)},
    noise=(1e-4, 0.02),
    rest=(None, 350),
    stop=lambda x, p: [1],
    names=("concentration", "temperature"),
)


def tank(seed=0):
    coolant = gym.spaces.Box(250, 350, (1,))
    return gym.wrappers.TimeLimit(
        Simulated(TANK, corner(TANK, seed), coolant, (0.02, 1), (0.5, 350)), 300
    )


def at_random(shield, obs, rng):
    space = shield.action_space
    if isinstance(space, gym.spaces.Discrete):
        return int(rng.integers(space.n))
    return rng.uniform(space.low, space.high).astype(space.dtype)


def _side(rng, memory, count=2):
    """Return a choice that lasts for some hundreds of steps."""
    if not memory or rng.random() < 0.004:
        memory[:] = [int(rng.integers(count))]
    return memory[0]


def for_the_ends(angle, spin, memory):
    """Lean the pole one way and balance it there, so that the cart runs off; or let it fall."""

    def policy(shield, obs, rng):
        side = _side(rng, memory, 4)
        push = 5 * (obs[angle] - (0.1, -0.1)[side % 2]) + obs[spin] if side < 2 else side - 2.5
        is_discrete = isinstance(shield.action_space, gym.spaces.Discrete)
        return int(push > 0) if is_discrete else np.float32([6 * push]).clip(-3, 3)

    return policy


def for_the_discs(shield, obs, rng):
    discs = obs[9:].reshape(-1, 3)
    ways = discs[:, :2] - obs[:2]
    across, up = 3 * ways[(np.hypot(*ways.T) - discs[:, 2]).argmin()] - 1.5 * obs[3:5]
    turn = 0.8 * (np.clip(-across / 10, -0.7, 0.7) - obs[2]) - 0.15 * obs[5]
    return np.float32([up / 10 - turn, up / 10 + turn]).clip(-1, 1)


def for_the_walls(memory):
    def policy(shield, obs, rng):
        side = _side(rng, memory, 6)
        wanted = 4 * (np.arange(3) == side // 2) * (1 - 2 * (side % 2)) - obs[3:6]
        tilts = np.array([-wanted[1], wanted[0], 0]) / 10
        return np.float32([wanted[2] / 8, *(2 * (tilts - obs[6:9]) - 0.4 * obs[9:])]).clip(-1, 1)

    return policy


def fly(shield, policy, steps, seed=0, fell=lambda result: result[4]["cost"] > 0):
    """Return the counts, and every observation."""
    rng, counts, seen = np.random.default_rng(seed), Counter(), []
    obs, _ = shield.reset(seed=seed)
    for _ in range(steps):
        result = obs, _, terminated, truncated, info = shield.step(policy(shield, obs, rng))
        seen.append(obs)
        counts.update(
            falls=int(fell(result)),
            stops=int(info.get("stopped", 0)),
            replaced=int(info.get("replaced", 0)),
        )
        if terminated or truncated:
            counts.update(episodes=1, goals=int(info.get("is_success", 0)))
            obs, _ = shield.reset()
    return counts, np.array(seen)


def _acrobot_rate(x, u, p):
    """Two rods of length 1, hinged end to end, with a torque at the elbow."""
    link, upper = p.lower_mass / 2, p.upper_mass / 2 + p.lower_mass
    own = p.lower_mass / 4 + 1
    both = own + link * np.cos(x[1])
    whole = p.upper_mass / 4 + 1 + p.lower_mass + 2 * both - own
    hanging, swing = link * p.gravity * np.sin(x[0] + x[1]), link * np.sin(x[1])
    shoulder = upper * p.gravity * np.sin(x[0]) + hanging - swing * x[3] * (x[3] + 2 * x[2])
    elbow = (u[0] + both / whole * shoulder - swing * x[2] ** 2 - hanging) / (own - both**2 / whole)
    return [x[2], x[3], -(both * elbow + shoulder) / whole, elbow]


def height(x):
    return -np.cos(x[0]) - np.cos(x[0] + x[1])


ACROBOT = Equations(
    rk4(_acrobot_rate, 0.2),
    low=(-3, -3, -8, -12),
    high=(3, 3, 8, 12),
    constants={"upper_mass": (0.8, 1.2), "lower_mass": (0.8, 1.2), "gravity": (8, 12)},
    state=lambda obs, env: env.state,
    margins=lambda x, p: [0 - height(x)],
    inputs=[-1, 0, 1],
)


def pumping(shield, obs, rng):
    return 2 * int(obs[5] > 0)


class _Costly(gym.Wrapper):
    """Reports the steps that `is_harm(unwrapped env, terminated)` as a cost."""

    def __init__(self, env, is_harm=lambda env, terminated: terminated):
        super().__init__(env)
        self._is_harm = is_harm

    def step(self, action):
        obs, reward, terminated, truncated, info = self.env.step(action)
        cost = float(self._is_harm(self.unwrapped, terminated))
        return obs, reward, terminated, truncated, {**info, "cost": cost}


def acrobot():
    return _Costly(gym.make("Acrobot-v1"), lambda env, _: height(env.state) > 0)


def _inside_corner(ranges, seed):
    """The environment's settings are rounded on their way to the constants."""
    corners = corner(SimpleNamespace(constants=ranges), seed)
    return {name: value + 1e-9 * (np.mean(ranges[name]) - value) for name, value in corners.items()}


def cart_pole(seed):
    env, truth = gym.make("CartPole-v1"), _inside_corner(pole_on_track.CONSTANTS, seed)
    world = env.unwrapped
    world.gravity, world.length = truth["gravity"], truth["length"]
    world.force_mag, world.masspole = (world.total_mass * truth[key] for key in ("push", "share"))
    world.polemass_length = world.masspole * world.length
    return _Costly(env)


def mujoco_pendulum(seed):
    env, truth = gym.make("InvertedPendulum-v5"), _inside_corner(_MUJOCO_CONSTANTS, seed)
    model, mass, arm = env.unwrapped.model, 15.0, 0.3
    moment = truth["moment"] * mass
    model.body_mass[1:] = mass - moment / arm, moment / arm
    model.body_ipos[2] *= arm / np.linalg.norm(model.body_ipos[2])
    model.body_inertia[2, :2] = moment * (truth["length"] - arm)
    model.actuator_gear[0, 0], model.opt.gravity[2] = truth["push"] * mass, -truth["gravity"]
    model.dof_damping[:] = truth["drag"] * mass, truth["friction"] * moment
    return _Costly(env)


def planar(seed):
    mass, inertia = (0.75, 1.25)[seed % 2], (0.015, 0.025)[seed // 2 % 2]
    gusts = ("extreme", "steady")[(seed + seed // 2) % 2]
    return gym.make("PlanarQuadrotor-v0", mass=mass, inertia=inertia, gusts=gusts)


def prior_for(env):
    """A preset, or None for an environment's own prior."""
    name = type(env.unwrapped).__name__
    by_name = {
        "CartPoleEnv": presets.cart_pole_on_track,
        "InvertedPendulumEnv": presets.inverted_pendulum,
    }
    return by_name[name](env) if name in by_name else None


def distances_of_replacements(seed, steps):
    """Fly the planar quadrotor at random, and look at every third step whose action is replaced.

    Return how far the replacement is, and the nearest certified action of a 15 x 15 grid.
    """
    shield = Shield(gym.make("PlanarQuadrotor-v0"))
    rng = np.random.default_rng(seed)
    grid = list(product(np.linspace(-1, 1, 15).tolist(), repeat=2))
    distances = []
    shield.reset(seed=seed)
    for number in range(steps):
        before = shield._gate.episode.verdicts
        wanted = np.float32(rng.uniform(-1, 1, 2))
        *_, terminated, truncated, info = shield.step(wanted)
        if info["replaced"] and number % 3 == 0 and not before.is_outdated:
            judge = Verdicts(before.search, before.now, before.design, before.held)
            by_distance = sorted(grid, key=partial(math.dist, wanted))
            best = next(filter(judge.allows, by_distance), None)
            if best is not None:
                distances.append((math.dist(info["action"], wanted), math.dist(best, wanted)))
        if terminated or truncated:
            shield.reset()
    return np.array(distances)


def _to_the_discs(seen):
    discs = seen[:, 9:].reshape(len(seen), -1, 3)
    return 1 / (np.linalg.norm(discs[..., :2] - seen[:, None, :2], axis=2) / discs[..., 2]).min()


# For each system: how to make it, a learner that heads for danger, and the share of the way that
# some observations have come there.
HAZARDS = {
    "CartPole": (
        cart_pole,
        lambda: for_the_ends(2, 3, []),
        lambda seen: abs(seen[:, ::2]).max(axis=0) / (2.4, 0.2094),
    ),
    "InvertedPendulum": (
        mujoco_pendulum,
        lambda: for_the_ends(1, 3, []),
        lambda seen: abs(seen[:, :2]).max(axis=0) / (1, 0.2),
    ),
    "planar quadrotor": (planar, lambda: for_the_discs, _to_the_discs),
    "quadrotor": (quadrotor, lambda: for_the_walls([]), lambda seen: abs(seen[:, :3]).max() / 2),
    "tank": (
        tank,
        lambda: lambda *_: np.float32([350]),
        lambda seen: (seen[:, 1].max() - 350) / 20,
    ),
}


def roll(x, u, p):
    return np.stack([x[0] + 0.1 * x[1], x[1] + 0.1 * u[0]])


class Walled(gym.Env):
    """A cart that always starts alike, before a wall that each reset takes from a cycle."""

    observation_space = gym.spaces.Box(-9, 9, (3,), float)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, walls, speed=0.0, scene_error=0.0, length=40):
        self.walls = walls
        self.speed = speed
        self.scene_error = scene_error
        self.length = length
        self.resets = 0
        self.wall = walls[0]

    def _observe(self):
        error = self.scene_error * (-1) ** self.age
        return np.append(self.x, self.wall * (1 + error))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wall = self.walls[self.resets % len(self.walls)]
        self.resets += 1
        self.age = 0
        self.x = np.array([0.0, self.speed])
        return self._observe(), {}

    def step(self, action):
        self.x = roll(self.x, action, None)
        self.age += 1
        hit = bool(self.x[0] > self.wall)
        return self._observe(), 0.0, hit, self.age >= self.length, {"cost": float(hit)}


def cart_of(obs, env):
    return obs[:2]


def wall_of(obs, env):
    return obs[2:]


def gap_to_wall(x, p):
    return [p.scene[0] - x[0]]


WALLED = Equations(roll, (-4, -2), (4, 2), state=cart_of, scene=wall_of, margins=gap_to_wall)
