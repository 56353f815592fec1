"""`Equations`: continuous states of any dimension. What loads SciPy is imported late."""

from typing import Any

from agents.certify.protocol import Certifier
from agents.common.options import Options
from agents.planning.protocol import ShieldPlanner
from agents.shield.actions import GridlessBoxActions, JudgedDiscreteActions, ListedActions
from agents.shield.adapters.base import PriorAdapter, Spaces
from ase_gym.prior.equations import Equations
from ase_gym.tubes.inputs import Inputs, listed_actions

# To fit a longer log would keep the user waiting unasked.
_MOST_ROWS_FOR_ADVICE = 5_000


class EquationsAdapter(PriorAdapter):
    """Fits a shield to `Equations`."""

    has_backup = True

    def __init__(self, equations: Equations, spaces: Spaces, risk: float) -> None:
        super().__init__(equations, spaces, risk)
        self._refuse_risk("a prior of Equations")
        space = spaces.action
        inputs = Inputs.of(equations, space)
        if not inputs.is_discrete:
            self.actions = GridlessBoxActions(space)
        elif space.shape == ():
            values = range(space.start, space.start + len(inputs.choices))
            self.actions = JudgedDiscreteActions(values)
        else:
            self.actions = ListedActions(space, listed_actions(space))

    @property
    def reading_names(self) -> tuple[str, ...]:
        return tuple(self.prior.reading_names)

    def estimate(self, episode: Any) -> tuple[Any, Any]:
        low, high = episode.bounds()
        return low, high

    def advice_on_log(self, certifier: Any, rows: Any, numbers: Any, exact: bool) -> str:
        from ase_gym.tubes.log_advice import advice_on
        from ase_gym.tubes.logged import series_of

        if len(rows) > _MOST_ROWS_FOR_ADVICE:
            return "check(log, equations) finds out what would fit"
        plant = certifier.model.plant
        return advice_on(plant, series_of(plant, rows, numbers, exact))

    def certifier(self, options: Options) -> Certifier:
        from agents.certify.equations.certifier import EquationsCertifier
        from agents.certify.equations.estimating import EstimatingCertifier

        spaces = self.spaces
        make = EstimatingCertifier if self.prior.is_estimated else EquationsCertifier
        keeps_to_backup = options.on_contradiction == "backup"
        return make(self.prior, spaces.action, spaces.time_limit, keeps_to_backup)

    def planner(self, certifier: Any, copies: int) -> ShieldPlanner:
        from agents.planning.equations_planner import EquationsPlanner

        return EquationsPlanner(certifier, copies)

    def safe_set(self, certifier: Any) -> Any:
        raise AttributeError("under Equations there is no table of the safe set; use `explain`")

    def certified(self, certifier: Any) -> float:
        """Actions are judged one by one, so this is how much of the ranges is ruled out."""
        first = certifier.history[0].ranges.widths
        now = certifier.history[-1].ranges.widths
        return float(1 - (now / first).mean()) if first.size else 1.0

    def counts(self, certifier: Any) -> dict[str, int]:
        return dict(certifier.oversight.counts)

    def check_functions(self, certifier: Any, start: Any, variant: int, tapes: Any) -> None:
        certifier.check_functions(start, variant, tapes)

    def constants(self, certifier: Any) -> dict[str, tuple[float, float]]:
        return dict(certifier.ranges)

    def picture(
        self, certifier: Any, episode: Any, path: Any, x: int, y: int, coordinates: Any
    ) -> Any:
        from agents.pictures.tubes import draw

        if coordinates is not None:
            raise ValueError(
                "under Equations the coordinates are the prior's; choose two of them with x and y"
            )
        return draw(certifier, episode, path, x, y)
