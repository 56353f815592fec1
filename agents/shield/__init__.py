"""Thin wrappers that put a certifier between any learner and its environment."""

from agents.shield.wrapper import RepeatedSeed, Shield

__all__ = ["RepeatedSeed", "Shield"]
