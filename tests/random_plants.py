"""Random plants, put together from parts that settle, drift, turn or follow a scene.

Each part is built to have a safe backup at its start. Its truth is plain NumPy, with the noise, the
disturbances, the scene and the errors of reading at their bounds.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from types import SimpleNamespace

import gymnasium as gym
import numpy as np

from ase_gym import Equations

TURN = 2 * np.pi
INF = np.inf


@dataclass
class Part:
    """Some coordinates with inputs of their own. `p.gain` and `p.wind` are the part's too.

    A function below makes each. Its `drift` is a noise that adds up to 0.1 over a whole plan.

    Attributes:
        wind: The range of its disturbance.
    """

    step: object
    low: tuple
    high: tuple
    rest: tuple
    start: tuple
    noise: tuple
    inputs: int = 1
    margins: object = None
    periodic: dict = field(default_factory=dict)
    wind: tuple = (0.0, 0.0)
    scene: tuple = ()
    scene_speed: float = 0.0


def cart(rng, drift):
    """It settles, with a limit on its power. One of its walls may be missing, or merely huge."""
    dt = rng.uniform(0.05, 0.2)
    drag = rng.choice([0, 0.3])
    power = rng.choice([0.3, 9.0])
    return Part(
        lambda x, u, p: [x[0] + dt * x[1], x[1] + dt * (p.gain * u[0] - drag * np.arctan(x[1]))],
        low=(rng.choice([-3, -INF, -1e9]), -2),
        high=(2, 2),
        rest=(None, 0),
        start=(rng.uniform(-1, 1), rng.uniform(-0.1, 0.1)),
        noise=(0, rng.choice([0, drift / 10, 1e-3])),
        margins=lambda x, u, p: [power - u[0] * x[1]],
    )


def unicycle(rng, drift):
    """It drifts where it stands, beside a disc."""
    dt = rng.uniform(0.05, 0.2)

    def step(x, u, p):
        ahead = dt * p.gain * u[0]
        return [x[0] + ahead * np.cos(x[2]), x[1] + ahead * np.sin(x[2]), x[2] + 3 * dt * u[1]]

    return Part(
        step,
        low=(-2, -2, -INF),
        high=(2, 2, INF),
        rest=(None, None, None),
        start=(rng.uniform(-1, -0.5), rng.uniform(-1, 1), rng.uniform(-3, 3)),
        noise=(rng.choice([0, drift]), rng.choice([0, drift]), rng.choice([0, 0.05])),
        inputs=2,
        margins=lambda x, u, p: [np.hypot(x[0] - 1, x[1]) - 0.5],
        periodic={2: TURN},
    )


def car(rng, drift):
    """It brakes, and cannot steer while it stands. Its road has no end."""
    dt = rng.uniform(0.05, 0.15)

    def step(x, u, p):
        along = dt * x[3]
        turn = along * np.tan(0.5 * u[1]) / 2
        speed = x[3] + dt * 3 * p.gain * u[0]
        return [x[0] + along * np.cos(x[2]), x[1] + along * np.sin(x[2]), x[2] + turn, speed]

    return Part(
        step,
        low=(-INF, -2, -INF, -1),
        high=(INF, 2, INF, 5),
        rest=(None, None, None, 0),
        start=(rng.uniform(-50, 50), rng.uniform(-0.5, 0.5), rng.uniform(-3, 3), 0),
        noise=(0, rng.choice([0, drift / 2]), 0, rng.choice([0, drift / 4])),
        inputs=2,
        periodic={2: TURN},
    )


def rotor(rng, drift):
    """Its angle runs on for ever, and shakes the current. The step may wrap the angle itself."""
    spin = rng.uniform(0.02, 1)
    wraps = rng.random() < 0.3

    def step(x, u, p):
        angle = x[1] + spin
        current = 0.9 * x[0] + 0.2 * p.gain * u[0] + 0.02 * np.sin(x[1])
        return [current, (angle + np.pi) % TURN - np.pi if wraps else angle]

    return Part(
        step,
        low=(-1, -INF),
        high=(1, INF),
        rest=(0, None),
        start=(rng.uniform(-0.3, 0.3), rng.uniform(-3, 3)),
        noise=(rng.choice([0, 5e-3]), rng.choice([0, 0.1])),
        periodic={1: TURN},
    )


def pendulum(rng, drift):
    """It hangs just where its readings wrap, so that its backup must know the branch."""

    def step(x, u, p):
        spin = x[1] + 0.05 * (2 * np.sin(x[0]) + 4 * p.gain * u[0] + p.wind)
        return [x[0] + 0.05 * spin, spin]

    return Part(
        step,
        low=(-INF, -4),
        high=(INF, 4),
        rest=(np.pi, 0),
        start=(np.pi + rng.uniform(-0.2, 0.2), 0),
        noise=(0, 0),
        margins=lambda x, u, p: [np.cos(x[0]) < -0.5],
        periodic={0: TURN},
        wind=(-0.05, 0.05),
    )


def room(rng, drift):
    """The weather follows a clock that has no end."""

    def step(x, u, p):
        outdoors = 8 + 4 * np.sin(x[1] / 4) + p.wind
        return [x[0] + 0.25 * (2 * p.gain * (u[0] + 1) - 0.1 * (x[0] - outdoors)), x[1] + 0.25]

    return Part(
        step,
        low=(17, -1),
        high=(25, INF),
        rest=(21, None),
        start=(rng.uniform(20, 22), rng.uniform(0, 100)),
        noise=(rng.choice([0, 0.01]), 0),
        wind=(-1.0, 1.0),
    )


def follower(rng, drift):
    """The car ahead does as it likes, within a clipped speed."""

    def step(x, u, p):
        leader = np.clip(x[2] + 0.1 * p.wind, 0, 10)
        return [x[0] + 0.1 * (x[2] - x[1]), x[1] + 0.5 * p.gain * u[0], leader]

    return Part(
        step,
        low=(0, -1, -1),
        high=(INF, 15, 11),
        rest=(None, 0, None),
        start=(rng.uniform(20, 40), rng.uniform(0, 5), rng.uniform(0, 10)),
        noise=(rng.choice([0, drift]), 0, 0),
        wind=(-4.0, 2.0),
    )


def cruiser(rng, drift):
    """The car ahead keeps its speed, and the gap must stay between two limits."""
    speed = rng.uniform(5, 15)
    return Part(
        lambda x, u, p: [x[0] + 0.3 * p.gain * u[0], x[1], x[2] + 0.1 * (x[1] - x[0])],
        low=(-1, -1, 0),
        high=(20, 20, 100),
        rest=(None, None, 50),
        start=(speed + rng.uniform(-1, 1), speed, rng.uniform(40, 60)),
        noise=(rng.choice([0, 1e-3]), 0, 0),
    )


def among_people(rng, drift):
    """It must stand still whenever one of two people is near."""

    def margins(x, u, p):
        return np.maximum(abs(x[0] - p.scene) - 0.3, 0.1 - abs(x[1]))

    return Part(
        lambda x, u, p: [x[0] + 0.1 * x[1], x[1] + 0.3 * p.gain * u[0]],
        low=(-5, -2),
        high=(5, 2),
        rest=(None, 0),
        start=(rng.uniform(-1, 1), 0),
        noise=(0, rng.choice([0, drift / 2])),
        margins=margins,
        scene=(-3.0, 3.0),
        scene_speed=0.05,
    )


def before_a_glacier(rng, drift):
    """A wall creeps towards it, so no plan is endless."""
    return Part(
        lambda x, u, p: [x[0] + 0.1 * p.gain * u[0]],
        low=(-3,),
        high=(3,),
        rest=(None,),
        start=(rng.uniform(-1, 0),),
        noise=(0,),
        margins=lambda x, u, p: [p.scene[0] - x[0]],
        scene=(2.0,),
        scene_speed=3 * drift,
    )


def in_a_current(rng, drift):
    """The step reads a scene that changes slowly."""
    return Part(
        lambda x, u, p: [x[0] + 0.1 * (p.gain * u[0] + p.scene[0])],
        low=(-3,),
        high=(3,),
        rest=(0,),
        start=(rng.uniform(-1, 1),),
        noise=(rng.choice([0, 1e-3]),),
        scene=(rng.uniform(-0.1, 0.1),),
        scene_speed=min(drift / 2, 2e-5),
    )


PARTS = [cart, unicycle, car, rotor, pendulum, room, follower, cruiser]
PARTS += [among_people, before_a_glacier, in_a_current]


def _slices(sizes):
    ends = np.cumsum([0, *sizes]).tolist()
    return [slice(*pair) for pair in pairwise(ends)]


class Plant:
    """One or two parts side by side, with their prior and their truth."""

    def __init__(self, seed, kinds=PARTS, most_parts=2):
        self.seed = seed
        self.rng = rng = np.random.default_rng(seed)
        self.time_limit, horizon = [(None, None), (None, 150), (None, 1_500), (400, None)][seed % 4]
        span = self.time_limit or horizon or 10_000
        self.kinds = kinds = rng.choice(kinds, rng.integers(1, most_parts + 1))
        self.name = " and ".join(kind.__name__ for kind in kinds)
        self.parts = parts = [kind(rng, 0.1 / span) for kind in kinds]
        self._states = _slices(len(part.low) for part in parts)
        self._inputs = _slices(part.inputs for part in parts)
        self._scenes = _slices(len(part.scene) for part in parts)
        self.space = gym.spaces.Box(-1, 1, (self._inputs[-1].stop,))

        width = rng.choice([0, 0.03, 0.1])
        self._gains = {f"gain{k}": (1 - width, 1 + width) for k in range(len(parts))}
        self._redraws = rng.random() < 0.15
        has_scene = len(self._joined("scene")) > 0
        self.prior = Equations(
            self._step,
            self._joined("low"),
            self._joined("high"),
            **{"per_episode" if self._redraws else "constants": self._gains},
            disturbances={f"wind{k}": part.wind for k, part in enumerate(parts)},
            noise=self._joined("noise"),
            rest=self._joined("rest"),
            margins=self._margins if any(part.margins for part in parts) else None,
            periodic={
                place.start + i: period
                for part, place in zip(parts, self._states, strict=True)
                for i, period in part.periodic.items()
            },
            scene=(lambda obs, env: env.scene) if has_scene else None,
            scene_speed=[p.scene_speed for p in parts for _ in p.scene] if has_scene else None,
            horizon=horizon,
        )
        self._truth = None

    def _joined(self, name):
        return [value for part in self.parts for value in getattr(part, name)]

    def _each_part(self, name, x, u, p):
        results = []
        for k, part in enumerate(self.parts):
            own = SimpleNamespace(gain=getattr(p, f"gain{k}"), wind=getattr(p, f"wind{k}"))
            if part.scene:
                own.scene = p.scene[self._scenes[k]]
            function = getattr(part, name)
            if function is not None:
                results.extend(function(x[self._states[k]], u[self._inputs[k]], own))
        return results

    def _step(self, x, u, p):
        return self._each_part("step", x, u, p)

    def _margins(self, x, u, p):
        return self._each_part("margins", x, u, p)

    def start(self):
        """Return the truth of a new episode."""
        if self._truth is None or self._redraws:
            self._truth = {name: self.rng.choice(ends) for name, ends in self._gains.items()}
        x = np.array(self._joined("start"), float)
        return World(self, self._truth, x, np.array(self._joined("scene")))


class World:
    """The true state of a plant. Whatever is uncertain pushes one way for long stretches."""

    def __init__(self, plant, truth, x, scene):
        self._plant = plant
        self._truth = truth
        self.x = x
        self.scene = scene
        self.turn()

    def copy(self):
        return World(self._plant, self._truth, self.x.copy(), self.scene.copy())

    def turn(self):
        """Choose anew which way the noise, the disturbances, the scene and the errors push."""
        rng = self._plant.rng
        prior = self._plant.prior
        self._noise = prior.noise * rng.choice([-1, 1], len(self.x))
        self._winds = {name: rng.choice(ends) for name, ends in prior.disturbances.items()}
        self._error = 2.4e-7 * rng.choice([-1, 1], len(self.x))
        self._scene_signs = rng.choice([-1, -1, 1], len(self.scene))

    def reading(self):
        x = self.x.copy()
        for i, period in self._plant.prior.periodic.items():
            x[i] = (x[i] + period / 2) % period - period / 2
        return x * (1 + self._error)

    def _holds(self, u, p):
        margins = self._plant._margins(self.x, u, p)
        return all(one if isinstance(one, np.bool_) else one >= 0 for one in margins)

    def step(self, action):
        """Return whether the step was harmless."""
        prior = self._plant.prior
        u = np.array(action, float)
        p = SimpleNamespace(**self._truth, **self._winds, scene=self.scene)
        is_input_allowed = self._holds(u, p)
        self.x = np.array(prior.step(self.x, u, p)) + self._noise
        if len(self.scene):
            self.scene = p.scene = self.scene + prior.scene_speed * self._scene_signs
        is_inside = ((prior.low <= self.x) & (self.x <= prior.high)).all()
        return is_input_allowed and is_inside and self._holds(0 * u, p)
