"""The shield's kit for `Rules`: any observation, any `Discrete` action, any map."""

from typing import Any, NoReturn

import gymnasium as gym

from agents.certify.rules.certifier import RulesCertifier
from agents.common.options import Options
from agents.common.storage import Stored
from agents.pictures import regions
from agents.planning.rules_planner import RulesPlanner
from agents.shield.actions import Choices
from agents.shield.kit import RECORDED, own_settings, resets_itself, wrappers_of
from ase_gym.prior.rules import Rules


def time_limit(env: gym.Env[Any, Any]) -> int | None:
    """Return the tightest `TimeLimit` under the shield. Without a spec it has no public name."""
    limits = (getattr(wrapper, "_max_episode_steps", None) for wrapper in wrappers_of(env))
    return min((int(limit) for limit in limits if limit), default=None)


class RulesKit:
    world = None

    def __init__(self, env: gym.Env[Any, Any], rules: Rules, options: Options, risk: float) -> None:
        self._env, self._rules, self._options = env.unwrapped, rules, options
        actions = rules.actions_in(env.action_space)
        self.actions, self.violation = Choices(actions), rules.violation
        self.certifier = RulesCertifier(rules, actions, options.delta, risk, time_limit(env))
        self.steps_past_the_end = resets_itself(env)

    @property
    def safe_set(self) -> NoReturn:
        raise AttributeError("under Rules there is no table of states; ask `explain` about one")

    def read(self, obs: Any) -> Any:
        return self._rules.read(obs, self._env)

    def read_logged(self, obs: Any) -> Any:
        return self._rules.read(obs, RECORDED)

    def make_guide(self, copies: int) -> RulesPlanner:
        return RulesPlanner(self.certifier, copies)

    def region(self, episode: Any, x: int, y: int, coordinates: Any) -> regions.Region:
        """It shows the present map, as an episode would find it with its whole budget."""
        if episode is None:
            raise gym.error.ResetNeeded("call reset() before picture(), so that there is a map")
        return regions.of_rules(self.certifier, episode, x, y, coordinates)

    def stored(self) -> Stored:
        return own_settings(self._options)
