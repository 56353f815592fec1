"""Finding a plan: a backup and a rest point under which the tube after an action is safe."""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, with_fixed_types
from ase_gym.common.sets import Ellipsoid
from ase_gym.tubes import tube
from ase_gym.tubes.designs import Design, Designs
from ase_gym.tubes.model import LONGEST_TUBE, Action, Model
from ase_gym.tubes.system import TubeStart
from ase_gym.tubes.terminal_sets import Shifts, place
from ase_gym.tubes.tube import FEEDBACK, UNDECIDED
from ase_gym.tubes.zonotopes import Zonotope

# If a start has no plan, the constants' set is cut into these numbers of pieces in turn.
_PIECE_COUNTS = (4, 16, 64, 256)
# Where nothing is certified, the estimates are followed for so many steps.
_LOOK_AHEAD = 40
_ALL_UNDECIDED = np.full(LONGEST_TUBE, UNDECIDED)
# Every step calls these two.
_follow = with_fixed_types(tube.follow)
_place = with_fixed_types(place)


class InitialCondition(NamedTuple):
    """What a plan is made for. `steps_left` is None if the episode has no time limit."""

    state: Floats
    scene: Floats
    steps_left: int | None


class Equilibrium(NamedTuple):
    """A design whose rest point has been chosen.

    Attributes:
        parameters: Those of the tapes, which are the rest point, the estimates and the scene.
        terminal_set: The largest that may be used there. It is empty if none fits.
    """

    design: Design
    parameters: Floats
    terminal_set: Ellipsoid


class Tube(NamedTuple):
    """How the tubes after an action have ended. If one of them is unsafe, this describes that one.

    Attributes:
        bounds: As in `Work`. They are overwritten when the next tube is followed.
    """

    ending: int
    steps: int
    schedule: Ints
    is_safe: bool
    bounds: Floats


class Plan(NamedTuple):
    """What to do in each step after an action. It stays valid, as its tube holds the true state.

    Attributes:
        schedule: For each step, its action or FEEDBACK. The first entry belongs to the action that
            the plan comes after.
        is_endless: Whether the backup goes on in a terminal set after the schedule. Otherwise the
            episode has ended by then.
        step: The place in the schedule that comes next.
    """

    equilibrium: Equilibrium
    schedule: Ints
    is_endless: bool
    step: int = 1

    @property
    def has_run_out(self) -> bool:
        return self.step >= len(self.schedule) and not self.is_endless

    def later(self) -> "Plan":
        """Return what is left of the plan after its next step."""
        return Plan(self.equilibrium, self.schedule, self.is_endless, self.step + 1)


class PlanSearch:
    """Follows the tubes of one model, under the designs that have been made for it."""

    def __init__(self, model: Model, designs: Designs) -> None:
        self.model = model
        self.designs = designs
        self._no_terminal_set = Ellipsoid.empty(model.size)

    @property
    def constants(self) -> Zonotope:
        """The set that holds the true constants."""
        return self.designs.constants.whole

    def _start(self, now: InitialCondition, action: Action) -> TubeStart:
        return TubeStart(now.state, self.model.no_factor, self.model.input_of(action))

    def equilibrium_for(self, now: InitialCondition, design: Design) -> Equilibrium:
        """Choose a rest point near where the system is heading."""
        model = self.model
        system = model.system
        wanted = design.heading @ (now.state - design.backup.centre)
        shifts = Shifts(wanted, design.offsets, design.allowed_shifts, np.empty(model.size))
        parameters = design.backup.parameters(now.scene)
        hulls = design.terminal_sets.hulls
        number = _place(system, parameters, self.constants.forms, hulls, shifts, model.work())
        if number < 0:
            parameters[: model.size] += wanted
            return Equilibrium(design, parameters, self._no_terminal_set)
        parameters[: model.size] += shifts.found
        terminal_set = design.terminal_sets.sets[number].shifted(shifts.found)
        return Equilibrium(design, parameters, terminal_set)

    def _most_steps(self, now: InitialCondition, equilibrium: Equilibrium) -> int:
        """Return for how many steps a tube is worth following."""
        steps = min(LONGEST_TUBE, now.steps_left or LONGEST_TUBE)
        if not equilibrium.terminal_set.is_empty:
            return min(steps, equilibrium.design.terminal_sets.horizon)
        # With no terminal set, a tube can end safely only at the time limit or in a goal.
        if steps == now.steps_left or len(self.model.system.goal.outputs):
            return steps
        return 0

    def follow(self, now: InitialCondition, action: Action, equilibrium: Equilibrium) -> Tube:
        """Follow the tube after an action, on each piece of the constants' set."""
        design, parameters, terminal_set = equilibrium
        policy = design.backup.policy
        if policy.fixing_spread and terminal_set.is_empty:
            # A tube that met a jump of the rounded law would never narrow again.
            policy = policy._replace(fixing_spread=np.inf)
        elif policy.fixing_spread and design.pieces:
            # An action that was fixed for one piece would not suit the next.
            policy = policy._replace(fixing_spread=0.0)

        system = self.model.system
        work = self.model.work(design.backup.kept_steps)
        start = self._start(now, action)
        schedule = _ALL_UNDECIDED[: self._most_steps(now, equilibrium)].copy()
        longest = 0
        endings: list[int] = []
        for piece in design.pieces or [self.constants]:
            ending, steps = _follow(
                system, policy, parameters, piece.forms, start, terminal_set, schedule, work
            )
            is_at_time_limit = ending == tube.OUT_OF_STEPS and 0 < steps == now.steps_left
            if ending not in (tube.IN_TERMINAL_SET, tube.IN_GOAL) and not is_at_time_limit:
                return Tube(ending, steps, schedule, False, work.bounds)
            if not endings:
                # The first piece decides the schedule, and the other pieces must keep to it.
                schedule[steps:] = FEEDBACK
            endings.append(ending)
            longest = max(longest, steps)
        # The plan is endless if the tube of any piece has ended in the terminal set.
        return Tube(min(endings), longest, schedule[:longest], True, work.bounds)

    def failure(self, now: InitialCondition, action: Action, equilibrium: Equilibrium) -> str:
        """Say how the tube after an action fails."""
        found = self.follow(now, action, equilibrium)
        if found.ending == tube.OUTSIDE_BOX:
            low, high = found.bounds[found.steps]
            is_outside = (low < self.model.box.low) | (high > self.model.box.high)
            name = self.model.equations.names[int(is_outside.argmax())]
            if not found.steps:
                return f"{name} is outside the box"
            return f"{name} may leave the box in step {found.steps}"
        if found.ending == tube.BELOW_MARGIN:
            return f"a margin may fall below 0 in step {found.steps}"
        if found.ending == tube.UNDEFINED:
            return f"step {found.steps + 1} may be undefined, as by a division by 0"
        if not equilibrium.terminal_set.is_empty:
            return "the tube needs a terminal set, and reaches none"
        if equilibrium.design.has_terminal_sets:
            return "the tube needs a terminal set, and none fits near here"
        return "the tube needs a terminal set, and none is proved"

    def plan_after(
        self, now: InitialCondition, action: Action, equilibria: list[Equilibrium]
    ) -> Plan | None:
        """Return a plan for the first equilibrium under which the action is safe, if any."""
        for equilibrium in equilibria:
            found = self.follow(now, action, equilibrium)
            if found.is_safe:
                return Plan(equilibrium, found.schedule, found.ending == tube.IN_TERMINAL_SET)
        return None

    def ends_in_stops(
        self, now: InitialCondition, action: Action, equilibrium: Equilibrium
    ) -> bool:
        """Whether every successor of an action is safe, and is a place to stop."""
        model = self.model
        if model.equations.stop is None:
            return False
        ending, _ = tube.follow(
            model.system._replace(goal=model.stop),
            equilibrium.design.backup.policy,
            equilibrium.parameters,
            self.constants.forms,
            self._start(now, action),
            self._no_terminal_set,
            np.full(1, FEEDBACK),
            model.work(),
        )
        return ending == tube.IN_GOAL

    def is_stop(self, now: InitialCondition, equilibrium: Equilibrium) -> bool:
        """Whether the present state is a place to stop."""
        model = self.model
        if model.equations.stop is None:
            return False
        system = model.system
        stop = model.stop
        forms = model.work().forms
        tube.load(system, self.constants.forms, now.state, model.no_factor, forms)
        return tube.holds(stop, equilibrium.parameters, forms, model.size)

    def action_of(self, state: Floats, equilibrium: Equilibrium) -> Action:
        """Return the backup's action."""
        tape = equilibrium.design.backup.policy.tape
        return self.model.action_under(tape, equilibrium.parameters, state)

    def next_action(self, state: Floats, plan: Plan) -> Action:
        """Return the action that a plan takes next."""
        entry: int = plan.schedule.item(plan.step) if plan.step < len(plan.schedule) else FEEDBACK
        return self.action_of(state, plan.equilibrium) if entry == FEEDBACK else entry

    def _certifies_backup(self, now: InitialCondition, design: Design) -> bool:
        equilibrium = self.equilibrium_for(now, design)
        action = self.action_of(now.state, equilibrium)
        return self.follow(now, action, equilibrium).is_safe

    def split_for(self, now: InitialCondition) -> bool:
        """Cut the constants' set into pieces until there is a plan. Return whether there is one."""
        if not self.model.n_constants:
            return False
        for count in _PIECE_COUNTS:
            design = self.designs.in_pieces(count, now.state, now.scene)
            if design.pieces and self._certifies_backup(now, design):
                self.designs.adopt(design, now.state, now.scene)
                return True
        return False

    def seems_safe(self, now: InitialCondition, action: Action, equilibrium: Equilibrium) -> bool:
        """Whether the backup would do for a while after an action, if the estimates were exact."""
        steps = min(_LOOK_AHEAD, now.steps_left or _LOOK_AHEAD)
        ending, _ = tube.follow(
            self.model.system.without_noise(),
            equilibrium.design.backup.policy,
            equilibrium.parameters,
            Zonotope.of_point(self.constants.estimates()).forms,
            self._start(now, action),
            equilibrium.terminal_set,
            np.full(steps, UNDECIDED),
            self.model.work(),
        )
        return ending in (tube.IN_TERMINAL_SET, tube.IN_GOAL, tube.OUT_OF_STEPS)
