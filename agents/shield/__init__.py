"""Thin wrappers that put a certifier between any learner and its environment."""

from agents.shield.adapters import MaskInObservation, ReportState
from agents.shield.keeper import RepeatedSeed
from agents.shield.many.vector import VectorShield
from agents.shield.wrapper import Shield

__all__ = ["MaskInObservation", "RepeatedSeed", "ReportState", "Shield", "VectorShield"]
