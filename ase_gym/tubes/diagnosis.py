"""Why a state has no plan. Each cause is found by experiment, and only what has helped is advised.

An experiment changes one thing, such as the noise, and looks for a plan again.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.sets import Box
from ase_gym.common.waits import waiting
from ase_gym.tubes import tube
from ase_gym.tubes.augmented import SENSOR_ERROR
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Designs
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.plans import Equilibrium, InitialCondition, PlanSearch
from ase_gym.tubes.spot_checks import CAUSES_OF_NO_VALUE
from ase_gym.tubes.system import NO_SPREAD, NOTHING_NEARBY
from ase_gym.tubes.verdicts import Verdicts
from ase_gym.tubes.zonotopes import Zonotope

_SHORTER_HORIZONS = (1_000, 100)
_SHORT_TIME_LIMIT = 100
# The ranges are made exact one at a time only if there are so few, since each takes a design.
_MOST_SINGLED_OUT = 6
_FINE_PRECISION = 1e-12
_WIDENING = 0.01
START_IS_THE_CAUSE = (
    "There is a plan from the rest point, so this state is too fast or too far out for the "
    "backup to recover from"
)


def symptom(
    search: PlanSearch, now: InitialCondition, action: Action, equilibrium: Equilibrium
) -> str:
    """Say how the tube after an action fails."""
    model = search.model
    found = search.follow(now, action, equilibrium)
    if found.ending == tube.OUTSIDE_BOX:
        low, high = found.bounds[found.steps]
        is_outside = (low < model.box.low) | (high > model.box.high)
        name = model.equations.names[int(is_outside.argmax())]
        if not found.steps:
            return f"{name} is outside the box"
        return f"{name} may leave the box in step {found.steps}"
    if found.ending == tube.BELOW_MARGIN:
        return f"a margin may fall below 0 in step {found.steps}"
    if found.ending == tube.UNDEFINED:
        return f"`step` or the backup may meet {CAUSES_OF_NO_VALUE} in step {found.steps}"
    if equilibrium.largest >= 0:
        return "the tube needs a terminal set, and reaches none that has room enough"
    if equilibrium.design.has_terminal_sets:
        return "the tube needs a terminal set, and none fits near here"
    return "the tube needs a terminal set, and none is proved"


class _Experiment(NamedTuple):
    """One change to a problem.

    Attributes:
        exact: The constants and disturbances that are fixed at their estimates.
        changes: Other arguments of `Equations`.
        time_limit: A shorter one, if that is the change.
        is_precise: Whether there is all but no measurement error.
        has_wider_box: Whether each side is a little further out.
    """

    exact: tuple[str, ...] = ()
    changes: tuple[tuple[str, Any], ...] = ()
    time_limit: int | None = None
    is_precise: bool = False
    has_wider_box: bool = False


_NO_NOISE = (("noise", 0.0),)


def _has_plan(search: PlanSearch, now: InitialCondition) -> bool:
    """Try each family of backups. Nothing is adopted, so asking changes nothing."""
    designs = search.designs
    if Verdicts(search, now, may_stop=False).has_plan:
        return True
    rivals = designs.rivals(now.state, now.scene)
    return any(Verdicts(search, now, one, may_stop=False).has_plan for one in rivals)


class Diagnosis:
    """The experiments on one search. Their designs are kept until the constants narrow."""

    def __init__(self, search: PlanSearch, time_limit: int | None) -> None:
        self.search = search
        self._time_limit = time_limit
        self._constants = search.constants
        self._searches: dict[_Experiment, PlanSearch] = {}

    def _changed_search(self, experiment: _Experiment) -> PlanSearch:
        model = self.search.model
        equations = model.equations
        disturbances = {
            name: np.mean(ends) if name in experiment.exact else ends
            for name, ends in equations.disturbances.items()
        }
        changes = {"disturbances": disturbances, **dict(experiment.changes)}
        if experiment.has_wider_box:
            widening = _WIDENING * np.minimum(model.scale, model.box.widths)
            changes.update(low=equations.low - widening, high=equations.high + widening)
            changes.update(rest=equations.rest_point)
        changed = Model(replace(equations, **changes), model.space, within_episode=True)
        if model.scene_shape is not None:
            changed.expect_scene(model.scene_shape)
        if experiment.is_precise:
            changed.precision[:] = _FINE_PRECISION

        constants = ConstantSet(changed)
        whole = constants.whole = self.search.constants
        is_exact = np.isin(model.names[: model.n_constants], experiment.exact)
        if is_exact.any():
            low, high = np.where(is_exact, whole.estimates(), whole.box)
            constants.whole = Zonotope.of_box(Box(low, high))
        time_limit = experiment.time_limit or self._time_limit
        return PlanSearch(changed, Designs(changed, constants, time_limit))

    def _helps(self, now: InitialCondition, **changes: Any) -> bool:
        if self._constants is not self.search.constants:
            self._constants = self.search.constants
            self._searches.clear()
        experiment = _Experiment(**changes)
        if experiment not in self._searches:
            self._searches[experiment] = self._changed_search(experiment)
        search = self._searches[experiment]
        steps_left = experiment.time_limit or now.steps_left
        horizon = search.designs.settings.horizon
        return _has_plan(
            search, now._replace(steps_left=steps_left, horizon=horizon, nearby=NOTHING_NEARBY)
        )

    def _unsafe_already(self, now: InitialCondition) -> str:
        """Say so if the state itself is outside the box or the margins."""
        search = self.search
        model = search.model
        excess = model.box.excess(now.state)
        if excess.any():
            i = int(excess.argmax())
            sides = f"{model.box.low[i]:g} to {model.box.high[i]:g}"
            return f"Its {model.equations.names[i]} is outside {sides}, so begin inside the box"
        equilibrium = search.equilibrium_for(now, search.designs.at(now.state, now.scene))
        if not search.holds_now(now, "margins", equilibrium):
            return "A margin may be below 0 at this very state, so begin within the margins"
        return ""

    def has_plan(self, now: InitialCondition) -> bool:
        """Whether a new episode would have a plan here, be it one that expires."""
        horizon = self.search.designs.settings.horizon
        return _has_plan(self.search, now._replace(horizon=horizon, nearby=NOTHING_NEARBY))

    def has_plan_if_exact(self, now: InitialCondition) -> bool:
        """Whether exact constants would bring a plan. If not, to split their set is of no use."""
        model = self.search.model
        constants = tuple(model.names[: model.n_constants])
        return bool(constants) and self._helps(now, exact=constants)

    def has_plan_at_rest(self, now: InitialCondition) -> bool:
        """Whether there is a plan at the backup's centre, or at rest in the present place."""
        backup = self.search.designs.at(now.state, now.scene).backup
        in_place = np.where(backup.settles & ~backup.free, backup.centre, now.state)
        return any(self.has_plan(now._replace(state=one)) for one in (backup.centre, in_place))

    def may_blame_start(self, now: InitialCondition) -> bool:
        """Whether another start, or another scene, could be certified where this one is not."""
        search = self.search
        equations = search.model.equations
        design = search.designs.at(now.state, now.scene)
        rests_elsewhere = design.has_free_coordinates or not design.backup.settles.all()
        has_scene = equations.scene is not None
        if equations.goal or equations.stop or search.designs.settings.has_cells(now.scene):
            return True
        if has_scene and (now.steps_left or search.model.closed_loop_reads_scene):
            return True
        if design.has_terminal_sets and (rests_elsewhere or has_scene):
            return True
        return self.has_plan_at_rest(now)

    def _ranges_to_narrow(self, now: InitialCondition, names: list[str]) -> str:
        """Name the ranges that would each do alone if they were exact, or else all of them."""
        enough = []
        if 1 < len(names) <= _MOST_SINGLED_OUT:
            enough = [name for name in names if self._helps(now, exact=(name,))]
        return " or ".join(map(self._place_of, enough)) or " and ".join(map(self._place_of, names))

    def _place_of(self, name: str) -> str:
        """Return where the user has given a range, as in constants['mass']."""
        equations = self.search.model.equations
        if name.startswith(SENSOR_ERROR):
            return f"sensor_noise[{name.removeprefix(SENSOR_ERROR)}]"
        kinds = ("constants", "per_episode", "disturbances")
        return next(f"{kind}[{name!r}]" for kind in kinds if name in getattr(equations, kind))

    def _less_uncertainty(self, now: InitialCondition) -> Iterator[str]:
        model = self.search.model
        constants = model.names[: model.n_constants]
        ranges = model.equations.disturbances
        disturbances = [name for name, (low, high) in ranges.items() if low < high]
        has_noise = bool(model.noise.any())
        everything = (*constants, *disturbances)
        if not (everything or has_noise):
            return
        if not self._helps(now, exact=everything, changes=_NO_NOISE if has_noise else ()):
            return

        # A log teaches nothing of a constant that is drawn anew at each reset.
        can_learn = constants and not set(constants) & set(model.equations.per_episode)
        or_a_log = ", as a log to `learn` from may give" if can_learn else ""
        remedies = []
        if self.has_plan_if_exact(now):
            remedies.append(
                f"a narrower range for {self._ranges_to_narrow(now, constants)}{or_a_log}"
            )
        if disturbances and self._helps(now, exact=tuple(disturbances)):
            remedies.append(f"a narrower range for {self._ranges_to_narrow(now, disturbances)}")
        if has_noise and self._helps(now, changes=_NO_NOISE):
            remedies.append("less `noise`")
        together = [self._place_of(name) for name in everything]
        if has_noise:
            together.append("`noise`")
        yield from remedies or [f"narrower bounds on {', '.join(together)} together"]

    def _less_time(self, now: InitialCondition) -> Iterator[str]:
        model = self.search.model
        longest = self.search.designs.settings.horizon or now.steps_left or 0
        for horizon in _SHORTER_HORIZONS:
            if horizon < longest and self._helps(now, changes=(("horizon", horizon),)):
                yield f"a `horizon` of {horizon:,} steps"
                break
        else:
            is_shorter = now.steps_left is None or now.steps_left > _SHORT_TIME_LIMIT
            if is_shorter and self._helps(now, time_limit=_SHORT_TIME_LIMIT):
                yield f"a time limit of {_SHORT_TIME_LIMIT} steps"
        if model.scene_speeds.any() and self._helps(now, changes=(("scene_speed", None),)):
            yield "a lower `scene_speed`, or a margin that holds whenever the plant stands still"

    def _finer_readings(self, now: InitialCondition) -> Iterator[str]:
        model = self.search.model
        backup = self.search.designs.at(now.state, now.scene).backup
        sizes = np.maximum(model.scale, abs(now.state))
        shares = model.precision * sizes / backup.room
        # It is worth a design only where the error is not plainly negligible.
        if shares.max() > 1e-5 and self._helps(now, is_precise=True):
            i = int(shares.argmax())
            yield (
                f"an origin that is nearer to {model.equations.names[i]}, whose measurement error "
                f"is taken to be {model.precision[i] * sizes[i]:.2g}, like that of a float32"
            )

    @waiting("finding out why there is no plan")
    def advice(self, now: InitialCondition) -> str:
        """Say what would bring a plan to a state that has none, in whole sentences."""
        now = now._replace(nearby=NOTHING_NEARBY)
        unsafe = self._unsafe_already(now)
        if unsafe:
            return unsafe
        if len(now.spread) and self.has_plan(now._replace(spread=NO_SPREAD)):
            return (
                "It has a plan if the state is known exactly, so give a narrower `start`, or let "
                "the plant rest further from its limits"
            )
        is_start = self.has_plan_at_rest(now)
        if not is_start and self._helps(now, has_wider_box=True):
            return (
                "It has a plan if the sides of the box are 1% further out. No plant can be proved "
                "to stay right at a side, so put each a little outside any clip or resting place"
            )
        sentences = [START_IS_THE_CAUSE] if is_start else []
        remedies = [*self._less_uncertainty(now), *self._finer_readings(now)]
        if not is_start:
            remedies.extend(self._less_time(now))
        if remedies:
            also = " also" if is_start else ""
            sentences.append(f"It{also} has a plan with {'; or with '.join(remedies)}")
        if self.search.designs.trouble and not is_start:
            sentences.append(f"By the estimates, {self.search.designs.trouble}")
        if sentences:
            return ". ".join(sentences)
        if self.search.model.equations.margins and self._helps(now, changes=(("margins", None),)):
            return (
                "It has a plan without the margins, so the margins leave the backup no place "
                "to rest in"
            )
        return (
            "It has no plan even if nothing is uncertain, so the backup is the cause: give another "
            "`rest`, or a `backup` of your own"
        )
