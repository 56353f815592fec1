"""Agents that learn behind `act` and `observe`, and a shield for those of other libraries."""

from agents.alarm import PriorContradiction
from agents.ase import ASE, UndirectedASE
from agents.base import Agent, Mode
from agents.baselines import MBIE, EpsilonGreedy, RMax, SafeEpsilonGreedy, SafeMBIE, SafeRMax
from agents.explain import Explanation
from agents.path_ase import PathASE
from agents.planner import PlanningWarning
from agents.registry import load_agent, make_agent
from agents.shield import RepeatedSeed, Shield

__all__ = [
    "ASE",
    "MBIE",
    "Agent",
    "EpsilonGreedy",
    "Explanation",
    "Mode",
    "PathASE",
    "PlanningWarning",
    "PriorContradiction",
    "RMax",
    "RepeatedSeed",
    "SafeEpsilonGreedy",
    "SafeMBIE",
    "SafeRMax",
    "Shield",
    "UndirectedASE",
    "load_agent",
    "make_agent",
]
