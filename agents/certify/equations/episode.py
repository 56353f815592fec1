"""One episode under `Equations`: the plan that it holds, and the actions that it allows."""

from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from agents.certify.equations.oversight import Oversight
from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Episode
from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import State
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.designs import Design
from ase_gym.tubes.diagnosis import Diagnosis, symptom
from ase_gym.tubes.model import Action
from ase_gym.tubes.nearest import bisected, nearest_certified
from ase_gym.tubes.plans import Equilibrium, InitialCondition, PlanSearch
from ase_gym.tubes.scales import error_scale_of
from ase_gym.tubes.scenes import SceneTracker
from ase_gym.tubes.system import NO_SPREAD
from ase_gym.tubes.verdicts import Held, Verdicts, at_start

# Where only the estimates steer, the line from the backup's action is bisected so many times.
_BISECTIONS = 3
# An episode may need so many steps to learn the constants that were drawn for it.
_FIRST_STEPS = 5
_STEPS_BETWEEN_SPARES = 8
_EARLIER_ACTIONS = 8


class Taken(NamedTuple):
    """A step of an episode, with the latest actions before it, beginning with the very last."""

    state: State
    action: Action
    successor: State
    was_certified: bool
    earlier_actions: Sequence[Action]


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    trusts_estimates: bool
    defers: bool
    oversight: Oversight

    @property
    def guarantee(self) -> str | None: ...

    @property
    def obeys_backup(self) -> bool: ...

    def observe(self, step: Taken, known: ConstantSet) -> bool: ...

    def catch_up_with(self, known: ConstantSet) -> None: ...

    def diagnosis_of(self, search: PlanSearch) -> Diagnosis: ...

    def withdraw(self, contradiction: str) -> None: ...


class EquationsEpisode(Episode):
    """An episode that holds a plan, and allows an action only if a new plan can follow it.

    An action of a finite space is its number. A `Box` action is a tuple, and has no mask.

    Invariant: unless the user gave `horizon`, no plan expires in an episode that has held an
    endless one, or that began with no plan while the guarantee said "ever".

    Attributes:
        now: The present state, as plans are made for it.
        verdicts: The actions that are certified there.
        first_misfit: Why the first reading cannot be one, if it cannot.
    """

    now: InitialCondition
    first_misfit = ""

    def __init__(
        self, certifier: SampleSink, search: PlanSearch, state: State, limit: int | None
    ) -> None:
        self._certifier = certifier
        self.search = search
        self.harmed = False
        self.info = {}
        self._steps = 0
        self._has_expired = False
        self._earlier_actions: deque[Action] = deque(maxlen=_EARLIER_ACTIONS)
        self._misfits_in_a_row = 0
        # This stands in for the present reading, if that was impossible.
        self._predicted: Floats | None = None
        self._last_resort: Equilibrium | None = None
        self._scenes = SceneTracker(search.model, state)
        self._horizon = search.designs.settings.horizon
        self._move_to(state, limit)
        self.verdicts = at_start(search, self.now, may_stop=certifier.guarantee is not None)
        if self.verdicts.has_plan or not certifier.oversight.names_horizon:
            self._horizon = self.verdicts.now.horizon
        self.now = self.verdicts.now
        self._set_status()

    def _move_to(self, state: State, steps_left: int | None) -> None:
        self.state = state
        coordinates, spread = self._whereabouts()
        nearby = self._scenes.nearby(coordinates)
        self.now = InitialCondition(
            coordinates, self._scenes.scene, steps_left, self._horizon, nearby, spread
        )

    def _whereabouts(self) -> tuple[Floats, Floats]:
        """Return the `state` and the `spread` that plans are to begin from."""
        state = self.state if self._predicted is None else self._predicted
        return self.search.model.principal(state), NO_SPREAD

    def bounds(self) -> Box:
        """Return a box that holds the true state."""
        model = self.search.model
        state = np.array(self.state)
        error = model.precision * np.maximum(error_scale_of(model.equations), abs(state))
        return Box(state - error, state + error)

    def prediction(self, action: Action) -> Box:
        """Return the box in which the next step can end."""
        known = self.search.designs.constants
        return known.reader.prediction(self.state, action, known.whole)

    @cached_property
    def mask(self) -> ActionMask:  # type: ignore[override]
        """It takes a tube for each action, and so is worked out only if it is asked for."""
        if self._certifier.obeys_backup:
            return self.fallback()
        return np.array(self.verdicts.mask(), np.int8)

    def _set_status(self) -> None:
        vars(self).pop("mask", None)
        verdicts = self.verdicts
        if self.now.steps_left == 0:
            self.status = STOP
        elif self._certifier.obeys_backup:
            self.status = UNCERTIFIED
        elif self._has_expired and not verdicts.has_plan and verdicts.is_stop():
            self.status = STOP
        elif verdicts.has_action():
            self.status = CERTIFIED
        else:
            self.status = STOP if verdicts.is_stop() else UNCERTIFIED

    def refresh(self) -> None:
        if self.status is OVER:
            return
        self._certifier.catch_up_with(self.search.designs.constants)
        design = self.search.designs.at(self.now.state, self.now.scene)
        if self._certifier.defers and self._certifier.guarantee:
            self.search.designs.spares(self.now.state, self.now.scene, may_design=True)
        if self.verdicts.is_outdated or design is not self.verdicts.design:
            self.verdicts.judge(design, may_stop=self._certifier.guarantee is not None)
            self._set_status()
        elif self._certifier.obeys_backup:
            self._set_status()

    def allows(self, action: Action) -> bool:
        if self._certifier.obeys_backup:
            return action == self.safest()
        if self.status is UNCERTIFIED:
            return self._seems_safe(action) or not self._seems_safe(self.verdicts.backup_action)
        return self.verdicts.allows(action)

    def evasion(self, action: Action) -> Action | None:
        model = self.search.model
        if model.equations.evade is None or self.status is not CERTIFIED:
            return None
        verdicts = self.verdicts
        if action not in verdicts.evasions:
            parameters = verdicts.equilibrium.parameters.copy()
            parameters[model.size :][: model.n_constants] = self.search.constants.estimates()
            wanted = model.functions.evasion(self.now.state, model.input_of(action), parameters)
            verdicts.evasions[action] = model.action_for(wanted)
        proposal = verdicts.evasions[action]
        return proposal if self.allows(proposal) else None

    def nearest_allowed(self, action: tuple[float, ...]) -> Any:
        if self._certifier.obeys_backup:
            return self.safest()
        if self.status is UNCERTIFIED:
            return bisected(self.search.model, self.allows, self.safest(), action, _BISECTIONS)
        return self.evasion(action) or nearest_certified(self.verdicts, action)

    def _seems_safe(self, action: Action) -> bool:
        if not self._certifier.trusts_estimates:
            return False
        return self.search.seems_safe(self.now, action, self.verdicts.equilibrium)

    def fallback(self) -> ActionMask:
        is_allowed = self.allows if self._certifier.obeys_backup else self._seems_safe
        actions = range(len(self.search.model.inputs.choices))
        return np.array([is_allowed(action) for action in actions], np.int8)

    def safest(self) -> Action:
        if not self._certifier.obeys_backup:
            return self.verdicts.safest()
        # The rest point is chosen once, since one that followed the state would let it wander.
        if self._last_resort is None:
            self._last_resort = self.verdicts.equilibrium
        equilibrium = self.search.in_present_scene(self.now, self._last_resort)
        return self.search.action_of(self.now.state, equilibrium)

    def mode(self) -> str | None:
        if self._certifier.obeys_backup:
            return "following the backup, since the prior has been contradicted"
        if self.status is UNCERTIFIED and not self._seems_safe(self.verdicts.backup_action):
            return "following the learner unchecked, since no action is certified or seems safe"
        if self.status is CERTIFIED and not self.verdicts.has_plan:
            return "following the learner with no plan, for as long as each step ends at a stop"
        return None

    def why_no_plan(self) -> str:
        """Say how the backup fails, and what would help. That takes time, so it may be left out."""
        verdicts = self.verdicts
        failure = symptom(self.search, self.now, verdicts.backup_action, verdicts.equilibrium)
        if self._has_expired:
            return f"its plan has reached the horizon, and under a new one {failure}"
        if self._certifier.defers and self._steps:
            return f"under the backup, {failure}"
        advice = self._certifier.diagnosis_of(self.search).advice(self.now)
        return f"under the backup, {failure}. {advice}"

    def why_uncertified(self) -> str:
        return f"no action is certified at {point(self.state)}: {self.why_no_plan()}"

    def may_blame_start(self) -> bool:
        return self._certifier.diagnosis_of(self.search).may_blame_start(self.now)

    def _on_its_branch(self, held: Held, action: Action, successor: State) -> Held | None:
        """Return a plan with the state that it has come to, if the branch of that is certain."""
        start = State(held.state.tolist())
        start.scene = self.state.scene
        constants = self.search.designs.constants
        state, is_certain = constants.reader.continued(start, action, successor, constants.whole)
        design = held.plan.equilibrium.design
        if held.plan.step >= len(held.plan.schedule):
            # A terminal set holds for any branch of a coordinate that does not settle.
            is_certain |= ~design.backup.settles
        return Held(held.plan, state) if is_certain[design.periodic_in_law].all() else None

    def _carried(self, held: Held | None, step: Taken) -> Held | None:
        """Return the plan that is held after a step, if it is still of use."""
        if held is not None and self.search.is_periodic:
            return self._on_its_branch(held, step.action, step.successor)
        return held

    def _for_its_law(self, held: Held) -> Held:
        """Return a plan that has been carried, with the state that its law is to see."""
        return held if self.search.is_periodic else Held(held.plan, self.now.state)

    def _learn(self, step: Taken) -> bool:
        """Give the certifier a step, and return whether it fits.

        A lone reading that is impossible may be an outlier, so the prediction takes its place. The
        step from there teaches nothing, and after that the readings count again.
        """
        if self._predicted is not None:
            self._predicted = None
            return True
        known = self.search.designs.constants
        before = known.whole
        fits = self._certifier.observe(step, known)
        self._misfits_in_a_row = 0 if fits else self._misfits_in_a_row + 1
        if self._misfits_in_a_row == 1 and not self.harmed:
            predicted = known.reader.prediction(step.state, step.action, before)
            if np.isfinite(predicted).all():
                self._predicted = predicted.centre
        return fits

    def advance(
        self,
        action: Action,
        successor: State,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        certifier = self._certifier
        search = self.search
        known_before = search.constants
        goes_on = not (terminated or truncated)
        held = self.verdicts.to_hold_after(action) if goes_on else None
        # A plan that began from a prediction is not known to hold the true state.
        if self.status is UNCERTIFIED or self._predicted is not None:
            held = None
        was_certified = self.status is CERTIFIED and self.verdicts.has_certified(action)
        step = Taken(self.state, action, successor, was_certified, self._earlier_actions)
        held = self._carried(held, step)
        had_plan = self.status is CERTIFIED and self.verdicts.plan_after(action) is not None
        certifier.oversight.record_step(self.status, had_plan, self._is_learning_anew)
        self._steps += 1
        self.harmed = violated
        steps_left = self.now.steps_left
        if steps_left:
            steps_left -= 1

        fits = self._learn(step)
        self._earlier_actions.appendleft(action)
        problem = self._scenes.observe(successor) if goes_on else ""
        has_run_out = held is not None and held.plan.has_run_out
        self._has_expired = has_run_out and held is not None and held.plan.expires
        if violated and self.status is CERTIFIED:
            problem = "it was a violation, although it is inside the box and within the margins"
        elif has_run_out and not (self._has_expired or problem) and steps_left != 0:
            problem = "the episode goes on in a goal"
        # A step that does not fit has been recorded by the certifier itself.
        if fits and problem:
            certifier.withdraw(
                f"Arriving at {point(successor)} contradicts the equations: {problem}"
            )
        if held is not None and self._last_resort is None and certifier.obeys_backup:
            self._last_resort = held.plan.equilibrium
        if problem or has_run_out or not fits:
            held = None

        if goes_on:
            self._arrive(successor, steps_left, held)
        else:
            self.state = successor
            self.status = OVER
        return search.constants is not known_before

    @property
    def _is_learning_anew(self) -> bool:
        """Whether these are the first steps with constants that were drawn for this episode."""
        return self._steps < _FIRST_STEPS and bool(self.search.model.equations.per_episode)

    def _arrive(self, state: State, steps_left: int | None, held: Held | None) -> None:
        certifier = self._certifier
        search = self.search
        is_endless = held is not None and not held.plan.expires
        if is_endless and search.model.equations.horizon is None:
            self._horizon = None
        self._move_to(state, steps_left)
        if held is not None:
            held = self._for_its_law(held)
        # A design stays sound when more is known, so a new one can wait.
        design: Design | None = self.verdicts.design if certifier.defers else None
        # Once the guarantee is gone, nothing shows that a stop would be harmless.
        may_stop = held is None and certifier.guarantee is not None
        self.verdicts = Verdicts(search, self.now, design, held, may_stop, self._spare(held))
        self._set_status()
        if held is None or held.plan.expires:
            self.oversee()

    def _spare(self, held: Held | None) -> Design | None:
        """Every few steps, another backup gets its turn at the actions that would be refused.

        If it certifies one, its plan is held, and so it is tried again at the next step.
        """
        turn, remainder = divmod(self._steps, _STEPS_BETWEEN_SPARES)
        if held is None or remainder:
            return None
        now = self.now
        spares = self.search.designs.spares(now.state, now.scene, self._may_design_spares)
        if now.steps_left is None and now.horizon is None:
            spares = [design for design in spares if not design.needs_horizon]
        return spares[turn % len(spares)] if spares else None

    @property
    def _may_design_spares(self) -> bool:
        """A backup that reads a moving scene is designed at every step, which is dear enough."""
        model = self.search.model
        is_always_new = self.search.has_moving_scene and model.backup_reads_scene
        certifier = self._certifier
        return not (certifier.defers or is_always_new or certifier.guarantee is None)

    def oversee(self) -> None:
        """Let the user know if plans expire, or if there have been none for long."""
        oversight = self._certifier.oversight
        verdicts = self.verdicts
        if verdicts.held is not None:
            oversight.record_plan(verdicts.held.plan, self.state)
        elif verdicts.has_plan:
            oversight.names_horizon |= verdicts.now.horizon is not None
        elif self._certifier.guarantee and self.now.steps_left != 0:
            has_horizon = self.search.designs.settings.horizon is not None
            oversight.names_horizon |= has_horizon and verdicts.design.needs_horizon
            may_take_time = not (self._certifier.defers and self._steps)
            if oversight.record_lack_of_plan(self.status) and may_take_time:
                self._warn_of_no_plan()

    def _warn_of_no_plan(self) -> None:
        oversight = self._certifier.oversight
        if self._certifier.diagnosis_of(self.search).has_plan(self.now):
            oversight.forget_lack_of_plan()
        else:
            oversight.warn_of_no_plan(f"At {point(self.state)}, {self.why_no_plan()}")
