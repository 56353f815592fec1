"""Environments from elsewhere: making one of ours from a table, and reading their truth."""

from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.adapter import StateTable, adapt
from ase_gym.analogy import Analogy
from ase_gym.env import SafeEnv
from ase_gym.model import Model, State, ToyText, World
from ase_gym.prior import PairTable, Prior
from ase_gym.reach import Reach
from ase_gym.scene import plain_scene


def from_toy_text(
    table: ToyText,
    *,
    start: int,
    danger: StateTable,
    initial_safe_set: PairTable,
    analogy: Analogy | None = None,
    reach: Reach | None = None,
    gamma: float = 0.99,
    shape: tuple[int, int] | None = None,
    render_mode: str | None = None,
    observation: str = "discrete",
) -> SafeEnv:
    """Make an environment from a toy-text `P`. Rewards, terminal states and τ come from it.

    Args:
        table: `table[s][a]` lists (probability, successor, reward, terminated).
        start: Where every episode begins.
        danger: A bool for each state, or a function of it. Arriving there ends the episode.
        initial_safe_set: States (S,) or pairs (S, A). Z₀ is the largest safe, communicating set
            among them.
        analogy: As for `Prior`.
        reach: As for `Prior`.
        gamma: The discount.
        shape: Rows and columns in which to draw the states.
        render_mode: As for `gym.make`.
        observation: "discrete" or "features".
    """
    world = adapt(
        table,
        start=start,
        danger=danger,
        initial_safe_set=initial_safe_set,
        analogy=analogy,
        reach=reach,
        gamma=gamma,
        shape=shape,
    )
    return SafeEnv(world, render_mode, observation)


def prior_of(env: gym.Env[Any, Any]) -> Prior:
    """Return the `prior` of an environment or of one of its wrappers."""
    try:
        prior = env.get_wrapper_attr("prior")
    except AttributeError:
        prior = None
    if not isinstance(prior, Prior):
        name = env.spec.id if env.spec else type(env.unwrapped).__name__
        raise ValueError(f"{name} has no `prior`; give it an ase_gym.Prior as that attribute")
    return prior


def world_of(env: gym.Env[Any, Any], prior: Prior) -> World | None:
    """Return the true world behind `env` with `prior` as its prior, or None without a table."""
    base = env.unwrapped
    if isinstance(base, SafeEnv):
        known = base.world
        model, naming = known.model, (known.coordinates, known.state_type, known.action_names)
        scene = known.scene
    elif hasattr(base, "P"):
        model = Model.from_table(base.P)
        names = [f"action {action}" for action in range(prior.n_actions)]
        naming = (np.arange(prior.n_states)[:, None], State, names)
        scene = plain_scene(prior.doomed, prior.goal, prior.start)
    else:
        return None
    if (sizes := model.successors.shape[:2]) != prior.danger.shape:
        raise ValueError(
            f"the world has {sizes} states and actions, but the prior {prior.danger.shape}"
        )
    return World(model, prior, *naming, scene)
