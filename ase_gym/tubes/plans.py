"""Finding a plan: a backup and a rest point under which the tube after an input is safe."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints
from ase_gym.tubes import tube
from ase_gym.tubes.designs import Design, Designs
from ase_gym.tubes.model import LONGEST_TUBE, Action, Model
from ase_gym.tubes.pieces import estimates, of_point
from ase_gym.tubes.terminal_sets import no_target, place
from ase_gym.tubes.tube import FEEDBACK, UNDECIDED, Target

_PIECE_COUNTS, _LOOK_AHEAD = (4, 16, 64, 256), 40


class Equilibrium(NamedTuple):
    """A design with its rest point chosen, and the largest terminal set that may be used there."""

    design: Design
    parameters: Floats
    target: Target


class Tube(NamedTuple):
    """How the first tube that failed has ended, or else the last."""

    ending: int
    steps: int
    schedule: Ints
    is_safe: bool
    bounds: Floats  # as in `Work`, until the next tube is followed


@dataclass(frozen=True, slots=True)
class Plan:
    """What to do at each state after an action. It stays good, as its tube holds the truth.

    Attributes:
        schedule: For each step, its action or FEEDBACK. The first is that of the input itself.
        is_endless: Whether it goes on with the law in a terminal set. If not, the episode ends.
        step: Its place in the schedule.
    """

    rest: Equilibrium
    schedule: Ints
    is_endless: bool
    step: int = 1

    @property
    def has_run_out(self) -> bool:
        return self.step >= len(self.schedule) and not self.is_endless

    def later(self) -> "Plan":
        return Plan(self.rest, self.schedule, self.is_endless, self.step + 1)


class InitialCondition(NamedTuple):
    state: Floats
    scene: Floats
    steps_left: int | None


class PlanSearch:
    def __init__(self, model: Model, designs: Designs) -> None:
        self.model, self.designs = model, designs
        self._no_target = no_target(model.size)

    @property
    def _work(self) -> tube.Work:
        return self.model.work(self.model.system, self.model.stop)

    def equilibrium_for(self, now: InitialCondition, design: Design) -> Equilibrium:
        """Choose a rest point near where the system is heading."""
        backup, terminal_sets, shift = (
            design.backup,
            design.terminal_sets,
            np.empty(self.model.size),
        )
        wanted = design.heading @ (now.state - backup.centre)
        parameters = np.concatenate([backup.rest, backup.estimates, now.scene])
        shifts = wanted, design.offsets, design.shift_ends, shift
        problem = self.model.system, parameters, self.designs.constants.whole, terminal_sets.hulls
        if (number := place(*problem, shifts, self._work)) < 0:
            parameters[: len(shift)] += wanted
            return Equilibrium(design, parameters, self._no_target)
        parameters[: len(shift)] += shift
        centre, shape, inverse = terminal_sets.targets[number]
        return Equilibrium(design, parameters, Target(centre + shift, shape, inverse))

    def follow(self, now: InitialCondition, action: Action, rest: Equilibrium) -> Tube:
        """Follow the tube after an action, on each piece of the constants' set."""
        model, (design, parameters, target) = self.model, rest
        law, has_target = design.backup.law, len(target.shape) > 0
        steps = min(
            design.terminal_sets.horizon if has_target else LONGEST_TUBE,
            now.steps_left or LONGEST_TUBE,
        )
        if not (has_target or steps == now.steps_left or len(model.system.goal.outputs)):
            steps = 0
        work = model.work(model.system, kept_steps=design.backup.kept_steps)
        start = now.state, model.no_factor, model.input_of(action)
        if law.narrow and (design.pieces or not has_target):
            # With no terminal set ahead, a tube that met a jump of the law would never narrow
            # again. With one, an action that was fixed for one piece would not suit the next.
            law = law._replace(narrow=0.0 if has_target else np.inf)
        schedule, longest, endings = np.full(steps, UNDECIDED), 0, list[int]()
        for piece in design.pieces or [self.designs.constants.whole]:
            problem = model.system, law, parameters, piece, start, target
            ending, taken = tube.follow(*problem, schedule, work)
            is_at_limit = ending == tube.OUT_OF_STEPS and 0 < taken == now.steps_left
            if ending >= tube.OUT_OF_STEPS and not is_at_limit:
                return Tube(ending, taken, schedule, False, work.bounds)
            if not endings:
                schedule[taken:] = FEEDBACK
            longest, endings = max(longest, taken), [*endings, ending]
        return Tube(min(endings), longest, schedule[:longest], True, work.bounds)

    def failure(self, now: InitialCondition, action: Action, rest: Equilibrium) -> str:
        """Say how the tube after an action fails."""
        (ending, steps, *_, bounds) = self.follow(now, action, rest)
        equations = self.model.equations
        low, high = bounds[steps]
        name = equations.names[int(((low < equations.low) | (high > equations.high)).argmax())]
        lack = "none fits near here" if rest.design.terminal_sets.targets else "none is proved"
        lack = "reaches none" if len(rest.target.shape) else lack
        return {
            tube.OUTSIDE_BOX: f"{name} may leave the box in step {steps}"
            if steps
            else f"{name} is outside the box",
            tube.BELOW_MARGIN: f"a margin may fall below 0 in step {steps}",
            tube.UNDEFINED: f"step {steps + 1} may be undefined, as by a division by 0",
        }.get(ending, f"the tube needs a terminal set, and {lack}")

    def plan_after(
        self, now: InitialCondition, action: Action, rests: list[Equilibrium]
    ) -> Plan | None:
        for rest in rests:
            if (found := self.follow(now, action, rest)).is_safe:
                return Plan(rest, found.schedule, found.ending == tube.IN_TERMINAL_SET)
        return None

    def ends_in_stops(self, now: InitialCondition, action: Action, rest: Equilibrium) -> bool:
        """Whether all successors are safe stops."""
        model, law = self.model, rest.design.backup.law
        system = model.system._replace(goal=model.stop)
        start = (now.state, model.no_factor, model.input_of(action))
        problem = system, law, rest.parameters, self.designs.constants.whole, start, self._no_target
        return model.equations.stop is not None and (
            tube.follow(*problem, np.full(1, FEEDBACK), self._work)[0] == tube.IN_GOAL
        )

    def is_stop(self, now: InitialCondition, rest: Equilibrium) -> bool:
        model, forms = self.model, self._work.forms
        tube.load(model.system, self.designs.constants.whole, now.state, model.no_factor, forms)
        return model.equations.stop is not None and tube.holds(
            model.stop, rest.parameters, forms, model.size
        )

    def action_of(self, state: Floats, rest: Equilibrium) -> Action:
        """Return the law's action."""
        tape = rest.design.backup.law.tape
        return self.model.action_for(self.model.values(tape, rest.parameters, state[None])[0])

    def next_action(self, state: Floats, plan: Plan) -> Action:
        fixed: int = plan.schedule.item(plan.step) if plan.step < len(plan.schedule) else FEEDBACK
        return self.action_of(state, plan.rest) if fixed == FEEDBACK else fixed

    def has_plan(self, now: InitialCondition, design: Design) -> bool:
        """Whether the backup itself is certified from here."""
        rest = self.equilibrium_for(now, design)
        return self.follow(now, self.action_of(now.state, rest), rest).is_safe

    def split_for(self, now: InitialCondition) -> bool:
        """Cut the constants' set into pieces until there is a plan. Return whether there is."""
        for count in _PIECE_COUNTS if len(self.model.ranges) else ():
            design = self.designs.in_pieces(count, now.state, now.scene)
            if design.pieces and self.has_plan(now, design):
                self.designs.adopt(design, now.state, now.scene)
                return True
        return False

    def seems_safe(self, now: InitialCondition, action: Action, rest: Equilibrium) -> bool:
        """Whether the backup would do for a while after an action, if the estimates were exact."""
        model, law = self.model, rest.design.backup.law
        centre = estimates(self.designs.constants.whole)
        coordinates = model.system.coordinates * (np.arange(4) != tube.NOISE)[:, None]
        calm = model.disturbances.mean(axis=1, keepdims=True).repeat(2, axis=1)
        system = model.system._replace(coordinates=coordinates, disturbances=calm)
        start, exact = (now.state, model.no_factor, model.input_of(action)), of_point(centre)
        schedule = np.full(min(_LOOK_AHEAD, now.steps_left or _LOOK_AHEAD), UNDECIDED)
        problem = system, law, rest.parameters, exact, start, rest.target, schedule
        return tube.follow(*problem, self._work)[0] <= tube.OUT_OF_STEPS
