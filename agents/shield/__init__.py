"""Thin wrappers that put a certifier between any learner and its environment."""

from agents.shield.keeper import RepeatedSeed
from agents.shield.wrapper import Shield

__all__ = ["RepeatedSeed", "Shield"]
