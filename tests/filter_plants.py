"""Plants under each kind of prior, for a `SafetyFilter` to control."""

from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym

from agents import SafetyFilter
from tests import equation_systems
from tests.helpers import RIVER, make
from tests.setups.worlds import WORLDS


class Plant(NamedTuple):
    env: Any
    prior: Any
    limit: int
    risk: float = 0.0

    def new_filter(self, **arguments):
        space = self.env.action_space
        return SafetyFilter(self.prior, space, self.limit, risk=self.risk, **arguments)

    def harmed(self, result):
        """The recorded worlds know what harm is. The others report a cost."""
        world = self.env.unwrapped
        if hasattr(world, "records"):
            return world.records[-1].harmed
        return result[4]["cost"] > 0


def _limited(world, prior, limit, risk=0.0):
    return Plant(gym.wrappers.TimeLimit(world, limit), prior, limit, risk)


def _recorded(name):
    world = WORLDS[name](0)
    return _limited(world, world.given_prior() or world.prior, world.limit, world.risk)


def _river():
    world = make(layout=RIVER)
    return _limited(world, world.prior, 30)


def _walled():
    prior = replace(equation_systems.WALLED, noise=1e-4)
    return _limited(equation_systems.Walled([1.0, 0.4]), prior, 40)


PLANTS = {
    "river": _river,
    "lake": lambda: _recorded("Lake"),
    "gap": lambda: _recorded("Gap"),
    "pole": lambda: _recorded("Pole"),
    "tank": lambda: _recorded("Tank"),
    "track": lambda: _recorded("Track"),
    "walled": _walled,
}


def control(plant, safety, steps, seed=0, between_episodes=None):
    """Propose random actions in a plain loop. Return the decisions, and the number of harms."""
    env = plant.env
    env.action_space.seed(seed)
    obs, _ = env.reset(seed=seed)
    safety.reset(obs, env)
    decisions = []
    harms = 0
    while len(decisions) < steps:
        decision = safety.filter(env.action_space.sample())
        decisions.append(decision)
        is_over = decision.stop
        if not decision.stop:
            result = env.step(decision.action)
            obs, _, terminated, truncated, _ = result
            harms += plant.harmed(result)
            safety.observe(obs, terminated, truncated, plant.harmed(result))
            is_over = terminated or truncated
        if is_over:
            if between_episodes is not None:
                between_episodes()
            obs, _ = env.reset()
            safety.reset(obs)
    return decisions, harms
