"""An episode gate between any learner and its environment, and a front end for each library."""

from agents.shield.core import RepeatedSeed, StartRedrawn
from agents.shield.decisions import Decision
from agents.shield.safety_filter import SafetyFilter
from agents.shield.single import Shield
from agents.shield.vector.vector_shield import VectorShield
from agents.shield.wrappers import MaskInObservation, ReportState

__all__ = [
    "Decision",
    "MaskInObservation",
    "RepeatedSeed",
    "ReportState",
    "SafetyFilter",
    "Shield",
    "StartRedrawn",
    "VectorShield",
]
