"""Agents by name."""

import os
from typing import Any

from agents.common import storage
from agents.common.options import Options
from agents.zoo.agent import Agent
from agents.zoo.ase import ASE, UndirectedASE
from agents.zoo.baselines import MBIE, EpsilonGreedy, RMax, SafeEpsilonGreedy, SafeMBIE, SafeRMax
from agents.zoo.path_ase import PathASE
from ase_gym.common.suggest import suggest
from ase_gym.prior import Prior

_CLASSES: tuple[type[Agent], ...] = (
    PathASE,
    ASE,
    UndirectedASE,
    SafeRMax,
    SafeEpsilonGreedy,
    SafeMBIE,
    MBIE,
    RMax,
    EpsilonGreedy,
)
AGENTS = {agent.name: agent for agent in _CLASSES}


def make_agent(name: str, prior: Prior, seed: int | None = None, **options: Any) -> Agent:
    """Make one of the paper's agents, or `path-ase`, by its name.

    Args:
        name: One of "path-ase", "ase", "undirected-ase", "mbie", "r-max" and "epsilon-greedy". Each
            of the last three also has a safe variant, such as "safe-mbie".
        prior: All that the agent is told about the world.
        seed: The seed of an agent that acts at random.
        **options: Settings such as `delta` and `confidence`. The manual's page on agents lists
            them.

    Returns:
        The `Agent`.

    Raises:
        ValueError: If the name or an option is unknown, or an option is out of range.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("ase_gym:UnsafeGridWorld-v0")
        >>> agent = make_agent("ase", env.unwrapped.prior)
        >>> obs, info = env.reset(seed=0)
        >>> action = agent.act(obs)
        >>> next_obs, reward, terminated, truncated, info = env.step(action)
        >>> agent.observe(obs, action, reward, next_obs, terminated, truncated)
        >>> agent.guarantee
        'no dangerous step, ever, with probability at least 0.99'
    """
    if not isinstance(name, str) or name not in AGENTS:
        raise ValueError(f"there is no agent {suggest(name, AGENTS)}")
    return AGENTS[name](prior, seed, **options)


def load_agent(path: str | os.PathLike[str], prior: Prior) -> Agent:
    """Read an agent from the file that its `save` wrote.

    Args:
        path: The file.
        prior: The prior that the agent was made with.

    Returns:
        An agent that continues exactly as the original would.

    Raises:
        ValueError: If the file is damaged, has a newer format, or was saved with another prior.
    """
    stored = storage.read(path, prior)
    with storage.loading(path):
        agent = make_agent(
            stored.header["agent"], prior, **Options.in_effect(stored.header["options"])
        )
        agent.restore(stored)
    return agent
