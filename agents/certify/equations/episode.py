"""One episode under `Equations`: the plan that it holds, and the actions that it allows."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from agents.certify.equations import explain
from agents.certify.protocol import CERTIFIED, OVER, STOP, UNCERTIFIED, ActionMask, Episode
from ase_gym.prior.continuous import point
from ase_gym.prior.equations import State
from ase_gym.tubes.designs import Design
from ase_gym.tubes.model import Action, is_same_scene
from ase_gym.tubes.plans import InitialCondition, Plan, PlanSearch
from ase_gym.tubes.verdicts import Verdicts

# The line from the backup's action to a refused one is bisected so many times. If an action has
# several parts, that line is only one of many, and a finer search along it gains little.
_BISECTIONS = 3
_BISECTIONS_OF_SEVERAL_PARTS = 2


class SampleSink(Protocol):
    """The certifier, as far as an episode needs it."""

    trusts_estimates: bool
    defers: bool

    @property
    def guarantee(self) -> str | None: ...

    def observe(self, state: State, action: Any, successor: State) -> bool: ...

    def withdraw(self, contradiction: str) -> None: ...


class EquationsEpisode(Episode):
    """An episode that holds a plan, and allows an action only if a new plan can follow it.

    A `Discrete` action is its number. A `Box` action is a tuple, and has no mask.

    Attributes:
        now: The present state, as plans are made for it.
        verdicts: The actions that are certified there.
    """

    def __init__(
        self, certifier: SampleSink, search: PlanSearch, state: State, limit: int | None
    ) -> None:
        self._certifier = certifier
        self.search = search
        self.harmed = False
        self.info = {}
        # Every plan is made for the first reading of the scene, so that errors cannot add up.
        self._start = state
        self._scene = search.model.scene_of(state)
        self._arrive(state, limit, design=None, held=None)

    def _arrive(
        self, state: State, steps_left: int | None, design: Design | None, held: Plan | None
    ) -> None:
        self.state = state
        self.now = InitialCondition(np.array(state, float), self._scene, steps_left)
        # Once the guarantee is gone, nothing shows that a stop would be harmless.
        may_stop = held is None and self._certifier.guarantee is not None
        self.verdicts = Verdicts(self.search, self.now, design, held, may_stop)
        self._set_status()

    @cached_property
    def mask(self) -> ActionMask:  # type: ignore[override]
        """It takes a tube for each action, and so is worked out only if it is asked for."""
        return np.array(self.verdicts.mask(), np.int8)

    def _set_status(self) -> None:
        vars(self).pop("mask", None)
        if self.now.steps_left == 0:
            self.status = STOP
        elif self.verdicts.has_action():
            self.status = CERTIFIED
        else:
            self.status = STOP if self.verdicts.is_stop() else UNCERTIFIED

    def refresh(self) -> None:
        if self.status is OVER:
            return
        design = self.search.designs.at(self.now.state, self.now.scene)
        if self.verdicts.is_outdated or design is not self.verdicts.design:
            self.verdicts.judge(design, may_stop=self._certifier.guarantee is not None)
            self._set_status()

    def allows(self, action: Action) -> bool:
        if self.status is UNCERTIFIED:
            return self._seems_safe(action) or not self._seems_safe(self.verdicts.backup_action)
        return self.verdicts.allows(action)

    def nearest_allowed(self, action: tuple[float, ...]) -> Any:
        """Return an allowed `Box` action on the line from the backup's to one that was refused."""
        best = self.safest()
        refused = np.array(action)
        # The rest point that serves one end of the line is the likeliest to serve what is near it.
        plan = self.verdicts.plan_after(best)
        equilibria = [plan.equilibrium] if plan else self.verdicts.equilibria
        for _ in range(_BISECTIONS if len(action) == 1 else _BISECTIONS_OF_SEVERAL_PARTS):
            middle = self.search.model.action_for((refused + best) / 2)
            if self.status is UNCERTIFIED:
                is_allowed = self.allows(middle)
            else:
                is_allowed = middle == best or self.verdicts.certify(middle, equilibria)
            if is_allowed:
                best = middle
            else:
                refused = np.array(middle)
        return best

    def _seems_safe(self, action: Action) -> bool:
        if not self._certifier.trusts_estimates:
            return False
        return self.search.seems_safe(self.now, action, self.verdicts.equilibrium)

    def fallback(self) -> ActionMask:
        actions = range(len(self.search.model.inputs.choices))
        return np.array([self._seems_safe(action) for action in actions], np.int8)

    def safest(self) -> Action:
        return self.verdicts.safest()

    def why_uncertified(self) -> str:
        return explain.why_uncertified(self.now, self.verdicts)

    def advance(
        self,
        action: Action,
        successor: State,
        terminated: bool,
        truncated: bool,
        violated: bool,
        fresh: bool,
    ) -> bool:
        known_before = self.search.constants
        plan = self.verdicts.plan_after(action)
        goes_on = not (terminated or truncated)
        steps_left = self.now.steps_left
        if steps_left:
            steps_left -= 1
        self.harmed = violated
        scene_has_changed = goes_on and not is_same_scene(self._start, successor)

        problem = ""
        if not self._certifier.observe(self.state, action, successor):
            # The certifier has recorded this contradiction itself.
            plan = None
        elif violated and self.status is CERTIFIED:
            problem = "it was a violation, inside the box and within the margins"
        elif scene_has_changed:
            problem = "the scene changed in mid-episode; make what moves a coordinate"
        elif goes_on and plan and plan.has_run_out and steps_left != 0:
            problem = "the episode goes on in a goal"
        if scene_has_changed:
            self._start = successor
            self._scene = self.search.model.scene_of(successor)
        if problem:
            self._certifier.withdraw(
                f"Arriving at {point(successor)} contradicts the equations: {problem}"
            )
        if problem or (plan and plan.has_run_out):
            plan = None

        if goes_on:
            # A design stays sound when more is known, so a new one can wait.
            design = self.verdicts.design if self._certifier.defers else None
            self._arrive(successor, steps_left, design, plan)
        else:
            self.state = successor
            self.status = OVER
        return self.search.constants is not known_before
