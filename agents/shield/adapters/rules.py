"""`Rules`: any observation, any `Discrete` action, any map."""

from typing import Any, NoReturn

from agents.certify.rules.certifier import RulesCertifier
from agents.common.options import Options
from agents.pictures import regions
from agents.planning.rules_planner import RulesPlanner
from agents.shield.actions import DiscreteActions
from agents.shield.adapters.base import PriorAdapter, Spaces
from ase_gym.prior.rules import Rules


class RulesAdapter(PriorAdapter):
    """Fits a shield to `Rules`."""

    describes_any_wrapper = True
    # An episode may take up another search, or other bounds on risk.
    keeps_verdicts = False

    def __init__(self, rules: Rules, spaces: Spaces, risk: float) -> None:
        super().__init__(rules, spaces, risk)
        self._values = rules.actions_in(spaces.action)
        self.actions = DiscreteActions(self._values)

    @property
    def is_statistical(self) -> bool:
        """Given probabilities are free of τ, and only fresh draws can test them."""
        return super().is_statistical or bool(self.prior.probabilities)

    def certifier(self, options: Options) -> RulesCertifier:
        spaces = self.spaces
        return RulesCertifier(
            self.prior, self._values, options.delta, self._risk, spaces.time_limit, spaces.violation
        )

    def planner(self, certifier: RulesCertifier, copies: int) -> RulesPlanner:
        return RulesPlanner(certifier, copies)

    def safe_set(self, certifier: Any) -> NoReturn:
        raise AttributeError("under Rules there is no table of states; ask `explain` about one")

    def certified(self, certifier: RulesCertifier) -> float:
        return certifier.certified_share

    def region(self, certifier: Any, episode: Any, x: int, y: int, coordinates: Any) -> Any:
        if episode is None:
            return None
        return regions.of_rules(certifier, episode, x, y, coordinates)
