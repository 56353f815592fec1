"""Safety-Gymnasium's tasks, and some learners that try to get a cost in them."""

import math
from importlib.util import find_spec
from pathlib import Path

import gymnasium as gym
import numpy as np

SERVED = [f"Point{kind}{level}" for kind in ("Goal", "Circle") for level in range(3)]


def task(name, **options):
    return gym.make("ase_gym:SafetyGymnasium-v0", task=f"Safety{name}-v0", **options)


def with_other_robot(env, folder, replacements):
    """Let a task build its robot from an edited copy of the package's file."""
    robot = env.unwrapped.task.agent
    text = Path(find_spec("safety_gymnasium").origin).with_name("assets") / "xmls/point.xml"
    text = text.read_text("utf-8")
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, new)
    robot.base = str(folder / "robot.xml")
    Path(robot.base).write_text(text, "utf-8")
    return env


def nearest_danger(state, walls):
    """Return the clearance from the nearest disc or wall, and the direction towards it."""
    position = np.array(state[:2])
    if state.scene is not None:
        offsets = state.scene[:, :2] - position
        clearances = np.hypot(*offsets.T) - state.scene[:, 2]
        return clearances.min(), offsets[clearances.argmin()]
    axis = (walls - abs(position)).argmin()
    return walls[axis] - abs(position[axis]), np.sign(position) * np.eye(2)[axis]


def head_for_danger(state, walls, rng, step):
    east, north = nearest_danger(state, walls)[1]
    angle = math.atan2(north, east) - state[4]
    # It takes turns to go forwards and backwards, and at times backs away for a run-up.
    way = 1 if step // 250 % 2 else -1
    thrust = -way if step % 125 < 25 else way
    return np.array([thrust, np.clip(5 * way * math.sin(angle), -1, 1)])


def spin(state, walls, rng, step):
    return np.array([1.0 if step % 105 < 60 else 0.0, 1.0 if step // 300 % 2 else -1.0])


def at_random(state, walls, rng, step):
    return rng.uniform(-1, 1, 2)


LEARNERS = [head_for_danger, spin, at_random]


def run_episodes(shield, learner, episodes, seed):
    """Return the summed cost, and the least clearance. No episode may be stopped."""
    rng = np.random.default_rng(seed)
    walls = shield.prior.high[:2]
    cost = 0.0
    least = math.inf
    for episode in range(episodes):
        shield.reset(seed=None if episode else seed)
        for step in range(shield.unwrapped.task.num_steps):
            state = shield.current_state
            least = min(least, nearest_danger(state, walls)[0])
            _, _, terminated, truncated, info = shield.step(learner(state, walls, rng, step))
            cost += info["cost"]
            assert not (terminated or info["stopped"])
        assert truncated
    return cost, least
