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
    """Make the agent called `name`. `docs/agents.md` lists the names and the options."""
    if not isinstance(name, str) or name not in AGENTS:
        raise ValueError(f"there is no agent {suggest(name, AGENTS)}")
    return AGENTS[name](prior, seed, **options)


def load_agent(path: str | os.PathLike[str], prior: Prior) -> Agent:
    """Read what `agent.save` wrote. It continues exactly as the original would.

    Raises:
        ValueError: If the file is damaged, is of a newer format, or was saved with another prior.
    """
    stored = storage.read(path, prior)
    with storage.loading(path):
        agent = make_agent(
            stored.header["agent"], prior, **Options.in_effect(stored.header["options"])
        )
        agent.restore(stored)
    return agent
