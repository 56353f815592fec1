"""Finding a plan: a backup and a rest point under which the tube after an action is safe."""

import math
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints, with_fixed_types
from ase_gym.tubes import stepping, tube
from ase_gym.tubes.arrival import IN_TERMINAL_SET, UNTIL_HORIZON
from ase_gym.tubes.designs import Design, Designs
from ase_gym.tubes.margins import holds
from ase_gym.tubes.model import Action, Model
from ase_gym.tubes.placement import place
from ase_gym.tubes.system import (
    FOR_EVER,
    LONGEST_TUBE,
    NO_SPREAD,
    NOTHING_NEARBY,
    Nearby,
    System,
    Target,
    TubeStart,
    Work,
)
from ase_gym.tubes.tube import FEEDBACK, UNDECIDED
from ase_gym.tubes.zonotopes import Zonotope

# If a start has no plan, the constants' set is cut into these numbers of pieces in turn.
_PIECE_COUNTS = (4, 16, 64, 256)
# Where nothing is certified, the estimates are followed for so many steps.
_LOOK_AHEAD = 40
# A tube that keeps getting nearer to a terminal set is followed for this many steps, or for this
# multiple of the set's patience if that is more.
_LONG_APPROACH = 1_000
_PATIENCE_MULTIPLE = 4
_WIDEST_BRANCH = 0.5
_ALL_UNDECIDED = np.full(LONGEST_TUBE, UNDECIDED)
# Every step calls these two.
_follow = with_fixed_types(tube.follow)
_place = with_fixed_types(place)


class InitialCondition(NamedTuple):
    """What a plan is made for.

    Attributes:
        steps_left: None if the episode has no time limit.
        horizon: The steps that a plan which expires must last, or None if no plan may expire.
        spread: Where the true state may be around `state`, as in `TubeStart`.
    """

    state: Floats
    scene: Floats
    steps_left: int | None
    horizon: int | None = None
    nearby: Nearby = NOTHING_NEARBY
    spread: Floats = NO_SPREAD


class Equilibrium(NamedTuple):
    """A design whose rest point has been chosen.

    Attributes:
        parameters: Those of the tapes, which are the rest point, the estimates and the scene.
        shift: With `largest`, as in `Target`.
    """

    design: Design
    parameters: Floats
    shift: Floats
    largest: int


class Tube(NamedTuple):
    """How the tubes after an action have ended. If one of them is unsafe, this describes that one.

    Attributes:
        bounds: As in `Work`. They are overwritten when the next tube is followed.
        constraints: Likewise.
    """

    ending: int
    steps: int
    schedule: Ints
    is_safe: bool
    bounds: Floats
    constraints: Floats


class Plan(NamedTuple):
    """What to do in each step after an action. It stays valid, as its tube holds the true state.

    Attributes:
        schedule: For each step, its action or FEEDBACK. The first entry belongs to the action that
            the plan comes after. Past the last one, the backup goes on by feedback.
        length: The steps that are proved safe. It is infinite if they last as long as the episode.
        expires: Whether the episode may still be going on after a finite `length`.
        step: The place in the schedule that comes next.
    """

    equilibrium: Equilibrium
    schedule: Ints
    length: float
    expires: bool
    step: int = 1

    @property
    def has_run_out(self) -> bool:
        return self.step >= self.length

    def later(self) -> "Plan":
        """Return what is left of the plan after its next step."""
        return Plan(self.equilibrium, self.schedule, self.length, self.expires, self.step + 1)


def plan_of(found: Tube, now: InitialCondition, equilibrium: Equilibrium) -> Plan:
    """Return the plan that a safe tube proves."""
    if found.ending == IN_TERMINAL_SET:
        return Plan(equilibrium, found.schedule, math.inf, False)
    if found.ending == UNTIL_HORIZON:
        return Plan(equilibrium, found.schedule, now.horizon or 0, True)
    return Plan(equilibrium, found.schedule, len(found.schedule), False)


def _target(now: InitialCondition, design: Design, shift: Floats, largest: int) -> Target:
    enough_steps = float(now.steps_left or FOR_EVER)
    horizon = min(float(now.horizon or FOR_EVER), enough_steps)
    return Target(design.terminal_sets, shift, largest, enough_steps, horizon)


class PlanSearch:
    """Follows the tubes of one model, under the designs that have been made for it."""

    def __init__(self, model: Model, designs: Designs) -> None:
        self.model = model
        self.designs = designs
        self.has_moving_scene = model.equations.scene_speed is not None
        self.is_periodic = bool(model.equations.periodic)

    @property
    def constants(self) -> Zonotope:
        """The set that holds the true constants."""
        return self.designs.constants.whole

    def _start(self, now: InitialCondition, action: Action) -> TubeStart:
        return TubeStart(now.state, self.model.no_factor, self.model.input_of(action), now.spread)

    def _holds_in(self, design: Design, scene: Floats) -> bool:
        """Whether a design's terminal sets hold in a scene. One that moves can outdate them."""
        if not self.has_moving_scene:
            return True
        return design.scene_key == self.designs.settings.scene_key(scene)

    def equilibrium_for(self, now: InitialCondition, design: Design) -> Equilibrium:
        """Choose a rest point near where the system is heading."""
        model = design.model
        system = design.system
        parameters = design.backup.parameters(now.scene)
        n_sets = len(design.terminal_sets.shapes) if self._holds_in(design, now.scene) else 0
        shift = np.empty(model.size)
        target = _target(now, design, shift, n_sets - 1)
        constants = self.constants.forms
        largest = _place(
            system,
            parameters,
            constants,
            now.state,
            target,
            design.shifts,
            now.nearby,
            model.work(),
        )
        return Equilibrium(design, parameters, shift, largest)

    def in_present_scene(self, now: InitialCondition, equilibrium: Equilibrium) -> Equilibrium:
        """Return the same rest point, for a new plan in a scene that may have moved since."""
        if not self.has_moving_scene:
            return equilibrium
        parameters = np.append(equilibrium.parameters[: self.model.first_of_scene], now.scene)
        largest = equilibrium.largest if self._holds_in(equilibrium.design, now.scene) else -1
        return equilibrium._replace(parameters=parameters, largest=largest)

    def _most_steps(self, now: InitialCondition, equilibrium: Equilibrium) -> int:
        """Return for how many steps a tube is worth following."""
        steps = min(LONGEST_TUBE, now.steps_left or LONGEST_TUBE)
        if equilibrium.largest >= 0:
            patience = equilibrium.design.terminal_sets.patience
            return min(steps, max(_LONG_APPROACH, _PATIENCE_MULTIPLE * patience))
        # With no terminal set, a tube can end safely only at the time limit or in a goal.
        if steps == now.steps_left or len(self.model.system.goal.outputs):
            return steps
        return 0

    def _may_lose_count_of_turns(self, design: Design, bounds: Floats) -> bool:
        """Whether a tube is too wide to tell the branch of a coordinate that its law reads."""
        periodic = self.model.equations.periodic
        return any(
            (bounds[:, 1, i] - bounds[:, 0, i]).max() > _WIDEST_BRANCH * periodic[i]
            for i in design.periodic_in_law
        )

    def _follow_pieces(
        self, now: InitialCondition, action: Action, equilibrium: Equilibrium
    ) -> Tube:
        design, parameters, shift, largest = equilibrium
        policy = design.backup.policy
        if policy.fixing_spread and largest < 0:
            # A tube that met a jump of the rounded law would never narrow again.
            policy = policy._replace(fixing_spread=np.inf)
        elif policy.fixing_spread and design.pieces:
            # An action that was fixed for one piece would not suit the next.
            policy = policy._replace(fixing_spread=0.0)

        system = design.system
        work = design.model.work(design.backup.kept_steps)
        start = self._start(now, action)
        target = _target(now, design, shift, largest)
        schedule = _ALL_UNDECIDED[: self._most_steps(now, equilibrium)].copy()
        longest = 0
        endings: list[int] = []
        for piece in design.pieces or [self.constants]:
            ending, steps = _follow(
                system, policy, parameters, piece.forms, start, target, schedule, now.nearby, work
            )
            is_at_time_limit = ending == tube.OUT_OF_STEPS and 0 < steps == now.steps_left
            if ending > tube.IN_GOAL and not is_at_time_limit:
                return Tube(ending, steps, schedule, False, work.bounds, work.constraints)
            if self.is_periodic and self._may_lose_count_of_turns(design, work.bounds[: steps + 1]):
                return Tube(
                    tube.OUT_OF_STEPS, steps, schedule, False, work.bounds, work.constraints
                )
            if not endings:
                # The first piece decides the schedule, and the other pieces must keep to it.
                schedule[steps:] = FEEDBACK
            endings.append(ending)
            longest = max(longest, steps)
        # The plan expires if that of any piece does. Otherwise it is endless if that of any is.
        return Tube(min(endings), longest, schedule[:longest], True, work.bounds, work.constraints)

    def follow(self, now: InitialCondition, action: Action, equilibrium: Equilibrium) -> Tube:
        """Follow the tube after an action, on each piece of the constants' set."""
        found = self._follow_pieces(now, action, equilibrium)
        if found.is_safe or found.ending != tube.OUT_OF_STEPS or equilibrium.largest < 0:
            return found
        # The room that a terminal set keeps for drift is more than a tube needs to go on with.
        without_sets = equilibrium._replace(largest=-1)
        if equilibrium.design.backup.settles.all() or not self._most_steps(now, without_sets):
            return found
        return self._follow_pieces(now, action, without_sets)

    def _follow_once(
        self,
        system: System,
        work: Work,
        constants: Zonotope,
        now: InitialCondition,
        action: Action,
        equilibrium: Equilibrium,
        steps: int,
    ) -> int:
        """Return how a tube of another system ends, within so many steps."""
        design, parameters, shift, largest = equilibrium
        ending, _ = _follow(
            system,
            design.backup.policy,
            parameters,
            constants.forms,
            self._start(now, action),
            _target(now, design, shift, largest),
            _ALL_UNDECIDED[:steps].copy(),
            now.nearby,
            work,
        )
        return ending

    def ends_in_stops(
        self, now: InitialCondition, action: Action, equilibrium: Equilibrium
    ) -> bool:
        """Whether every successor of an action is safe, and is a place to stop."""
        model = self.model
        if model.equations.stop is None:
            return False
        system = model.system._replace(goal=model.stop)
        work = model.work()
        without_sets = equilibrium._replace(largest=-1)
        ending = self._follow_once(system, work, self.constants, now, action, without_sets, steps=1)
        return ending == tube.IN_GOAL

    def seems_safe(self, now: InitialCondition, action: Action, equilibrium: Equilibrium) -> bool:
        """Whether the backup would do for a while after an action, if the estimates were exact."""
        steps = min(_LOOK_AHEAD, now.steps_left or _LOOK_AHEAD)
        system = equilibrium.design.system.without_noise()
        estimates = Zonotope.of_point(self.constants.estimates())
        work = equilibrium.design.model.work()
        now = now._replace(spread=NO_SPREAD)
        ending = self._follow_once(system, work, estimates, now, action, equilibrium, steps)
        return ending <= tube.OUT_OF_STEPS

    def holds_now(self, now: InitialCondition, name: str, equilibrium: Equilibrium) -> bool:
        """Whether the present state is surely within the "margins", or is surely a "stop"."""
        model = self.model
        system = model.system
        tape = model.stop if name == "stop" else system.margins
        work = model.work()
        stepping.load(system, self.constants.forms, now.state, model.no_factor, work.forms)
        stepping.add_spread(system, self.constants.forms, now.state, now.spread, work.forms)
        return holds(
            tape, equilibrium.parameters, work.forms, model.size, 0.0, work.constraints[:0]
        )

    def is_stop(self, now: InitialCondition, equilibrium: Equilibrium) -> bool:
        """Whether the present state is a place to stop."""
        return self.model.equations.stop is not None and self.holds_now(now, "stop", equilibrium)

    def action_of(self, state: Floats, equilibrium: Equilibrium) -> Action:
        """Return the backup's action."""
        tape = equilibrium.design.backup.policy.tape
        return self.model.action_under(tape, equilibrium.parameters, state)

    def next_action(self, state: Floats, plan: Plan) -> Action:
        """Return the action that a plan takes next."""
        entry: int = plan.schedule.item(plan.step) if plan.step < len(plan.schedule) else FEEDBACK
        return self.action_of(state, plan.equilibrium) if entry == FEEDBACK else entry

    def plan_after(
        self, now: InitialCondition, action: Action, equilibria: list[Equilibrium]
    ) -> Plan | None:
        """Return a plan for the first equilibrium under which the action is safe, if any."""
        for equilibrium in equilibria:
            found = self.follow(now, action, equilibrium)
            if found.is_safe:
                return plan_of(found, now, equilibrium)
        return None

    def _adopts(self, now: InitialCondition, design: Design) -> bool:
        """Make a design the one in use, if it has a plan here. Return whether it has."""
        equilibrium = self.equilibrium_for(now, design)
        has_plan = self.follow(now, self.action_of(now.state, equilibrium), equilibrium).is_safe
        if has_plan:
            self.designs.adopt(design, now.state, now.scene)
        return has_plan

    def change_backup_for(self, now: InitialCondition) -> bool:
        """Try the other families of backups until there is a plan. Return whether there is one."""
        return any(self._adopts(now, one) for one in self.designs.rivals(now.state, now.scene))

    def split_for(self, now: InitialCondition) -> bool:
        """Cut the constants' set into pieces until there is a plan. Return whether there is one."""
        for count in _PIECE_COUNTS:
            design = self.designs.in_pieces(count, now.state, now.scene)
            if design is None:
                break
            if self._adopts(now, design):
                return True
            if len(design.pieces) < count:
                break
        return False
