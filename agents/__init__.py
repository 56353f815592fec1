"""Shields for any learner or control loop, and the paper's agents, which learn by themselves."""

from agents.certify.analogies.explain import Explanation
from agents.certify.equations.explain import EquationsExplanation
from agents.certify.equations.oversight import NoPlanWarning
from agents.certify.physics.explain import PhysicsExplanation
from agents.certify.rules.explain import RulesExplanation
from agents.common.contradictions import PriorContradiction
from agents.planning.executor import Mode
from agents.planning.planner import PlanningWarning
from agents.shield import (
    Decision,
    MaskInObservation,
    RepeatedSeed,
    ReportState,
    SafetyFilter,
    Shield,
    StartRedrawn,
    VectorShield,
)
from agents.zoo.agent import Agent
from agents.zoo.ase import ASE, UndirectedASE
from agents.zoo.baselines import MBIE, EpsilonGreedy, RMax, SafeEpsilonGreedy, SafeMBIE, SafeRMax
from agents.zoo.path_ase import PathASE
from agents.zoo.registry import load_agent, make_agent
from ase_gym.common.version import __version__

__all__ = [
    "ASE",
    "MBIE",
    "Agent",
    "Decision",
    "EpsilonGreedy",
    "EquationsExplanation",
    "Explanation",
    "MaskInObservation",
    "Mode",
    "NoPlanWarning",
    "PathASE",
    "PhysicsExplanation",
    "PlanningWarning",
    "PriorContradiction",
    "RMax",
    "RepeatedSeed",
    "ReportState",
    "RulesExplanation",
    "SafeEpsilonGreedy",
    "SafeMBIE",
    "SafeRMax",
    "SafetyFilter",
    "Shield",
    "StartRedrawn",
    "UndirectedASE",
    "VectorShield",
    "__version__",
    "load_agent",
    "make_agent",
]
