"""The shield's kit for `Rules`: any observation, any `Discrete` action, any map."""

from collections.abc import Iterator
from typing import Any, NoReturn

import gymnasium as gym

from agents.certify.rules.certifier import RulesCertifier
from agents.common.options import Options
from agents.common.storage import Stored
from agents.shield.rules_guide import RulesGuide
from ase_gym.prior.rules import Rules


def _wrappers(env: gym.Env[Any, Any]) -> Iterator[gym.Env[Any, Any]]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def time_limit(env: gym.Env[Any, Any]) -> int | None:
    """Return the tightest `TimeLimit` under the shield. Without a spec it has no public name."""
    limits = (getattr(wrapper, "_max_episode_steps", None) for wrapper in _wrappers(env))
    return min((int(limit) for limit in limits if limit), default=None)


class RulesKit:
    world = None

    def __init__(self, env: gym.Env[Any, Any], rules: Rules, options: Options, risk: float) -> None:
        self._env, self._rules, self._options = env.unwrapped, rules, options
        self.actions, self.violation = rules.actions_in(env.action_space), rules.violation
        self.certifier = RulesCertifier(rules, self.actions, options.delta, risk, time_limit(env))
        self.steps_past_the_end = any(isinstance(w, gym.wrappers.Autoreset) for w in _wrappers(env))

    @property
    def safe_set(self) -> NoReturn:
        raise AttributeError("under Rules there is no table of states; ask `explain` about one")

    def read(self, obs: Any) -> Any:
        return self._rules.read(obs, self._env)

    def make_guide(self) -> RulesGuide:
        return RulesGuide(self.certifier)

    def stored(self) -> Stored:
        options = {"delta": self._options.delta, "on_contradiction": self._options.on_contradiction}
        return Stored({"agent": "shield", "options": options}, {})
