"""Stepping an environment for `check`, and reading each step as a shield would."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym

from ase_gym.checks.findings import Finding
from ase_gym.prior.reader import PresetUse, Reader
from ase_gym.prior.violation import Violation


class Ending(NamedTuple):
    terminated: bool
    is_over: bool
    violated: bool


class Stepper:
    """Attributes:
    sees_harm: Whether anything has said which steps are violations.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        prior: Any,
        violation: Violation | None,
    ) -> None:
        self._prior, self._reader = prior, Reader(env, PresetUse.of(prior, violation))
        self.violation = violation or prior.violation
        self.sees_harm, self.episodes = self.violation is not None, 0
        self._faults: list[str] = []

    def state(self) -> Any:
        return self._prior.read(self._reader.obs, self._reader.world)

    def reset(self, seed: int | None = None) -> None:
        self._reader.reset(seed=seed)
        self.episodes += 1
        if (settings := self._reader.changed_settings()) and (preset := self._prior.preset):
            self._faults += [fault.text for fault in preset.faults(self._prior, settings, {})]

    def step(self, action: Any) -> Ending:
        result = _, _, terminated, truncated, info = self._reader.step(action)
        self.sees_harm |= "cost" in info
        if self._reader.action_changed:
            self._faults = ["a wrapper changes or repeats actions; check without it"]
        violated = self._reader.is_violation(self.violation, result)
        return Ending(bool(terminated), bool(terminated or truncated), violated)

    def preset_findings(self) -> Iterator[Finding]:
        if self._faults:
            yield Finding.first("the preset describes this environment", self._faults)
