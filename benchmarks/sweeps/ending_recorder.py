"""Recording a trial under any prior but a `Prior`, or none: how each step ended, and no states."""

from collections.abc import Callable
from functools import partial
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from ase_gym import Equations, Physics, Rules
from ase_gym.effects.causes import fates_of
from ase_gym.effects.memories import Automata, ConstraintMonitor
from ase_gym.prior.kinds import PriorKind, kind_of
from ase_gym.prior.reader import PresetUse, Reader
from ase_gym.prior.rules import DANGER, GOAL
from ase_gym.prior.violation import cost_of
from ase_gym.worlds.safety_gymnasium import SafetyGymnasium
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.paths import PathRecorder
from benchmarks.sweeps.recorder import Recorder
from benchmarks.sweeps.steps import Endings, Floats, episode_numbers

Result = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]
_ENDS = Endings._fields.index("ends")


def _inside(boxes: Any, state: Any) -> bool:
    return bool(((boxes[:, 0] <= state) & (state <= boxes[:, 1])).all(axis=1).any())


def _unknown_fate(state: Any, action: Any, successor: Any) -> tuple[bool, bool]:
    return False, False


def _physics_fate(prior: Physics, state: Any, action: Any, successor: Any) -> tuple[bool, bool]:
    """Return whether the prior calls a step dangerous, and whether it calls it a goal."""
    outside = bool(((successor < prior.low) | (successor > prior.high)).any())
    return outside or _inside(prior.obstacles, successor), _inside(prior.goal, successor)


def _rules_fate(prior: Rules, state: Any, action: Any, successor: Any) -> tuple[bool, bool]:
    """Return whether the prior calls a step dangerous, and whether it calls it a goal."""
    found = fates_of(prior, state, successor)
    possible = prior.possible_for(prior.kind_of(state, int(action)))
    # A fall counts all the same if the rules had called it impossible.
    fates = {found[effect] for effect in possible if effect in found} or {*found.values()}
    return fates == {DANGER}, GOAL in fates


def _equations_fate(
    equations: Equations, env: gym.Env[Any, Any]
) -> Callable[..., tuple[bool, bool]]:
    """Margins and goals that depend on constants are judged at the middle of their ranges."""
    from ase_gym.tubes.model import Model

    if equations.has_sensors:
        # The readings do not tell the true state, so only the environment's cost can.
        return _unknown_fate
    model = Model(equations, env.action_space)

    def fate(state: Any, action: Any, successor: Any) -> tuple[bool, bool]:
        margin, goal = model.least_margin_and_goal(successor)
        if model.functions.takes_input("margins") and not equations.delay:
            margin = min(margin, model.least_input_margin(state, model.input_for(action)))
        return not (model.is_inside(successor) and margin >= 0), goal >= 0

    return fate


def _episode_by_episode(tables: list[Floats]) -> Floats:
    """Join the steps of some copies, with their episodes whole and in the order that they ended."""
    endings = []
    for table in tables:
        last_steps = np.append(np.flatnonzero(table[:, _ENDS]), len(table))
        endings.append(last_steps[episode_numbers(table[:, _ENDS] > 0)])
    return np.concatenate(tables)[np.concatenate(endings).argsort(kind="stable")]


class EndingRecorder(Recorder):
    """A recorder that asks the environment about violations and success, or else the prior.

    Attributes:
        copies: The recorders of further copies of the world, whose steps belong to the same trial.
    """

    def __init__(self, env: gym.Env[Any, Any], prior: Any) -> None:
        super().__init__(env, prior)
        self.copies: list[EndingRecorder] = []
        self._rows: list[list[Any]] = []
        self._costs: list[float] = []
        self._reader = Reader(env, PresetUse.of(prior))
        self._violation = getattr(prior, "violation", None)
        self._state: Any = None
        self._automata: Automata | None = None
        world = env.unwrapped
        self._paths = PathRecorder(world.task) if isinstance(world, SafetyGymnasium) else None
        self._fate: Callable[..., tuple[bool, bool]]
        kind = None if prior is None else kind_of(prior)
        if kind is None:
            self._fate = _unknown_fate
            self._has_goal = False
        elif kind is PriorKind.PHYSICS:
            self._fate = partial(_physics_fate, prior)
            self._has_goal = len(prior.goal) > 0
        elif kind is PriorKind.EQUATIONS:
            self._fate = _equations_fate(prior, env)
            self._has_goal = prior.goal is not None
        else:
            self._fate = partial(_rules_fate, prior)
            self._has_goal = prior.goal is not None
            self._automata = Automata(prior) if prior.constraints else None

    @property
    def steps(self) -> int:
        return len(self._rows)

    def _read_state(self) -> Any:
        obs = self._reader.obs
        return obs if self.prior is None else self.prior.read(obs, self.env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self.seen, info = self._reader.reset(seed=seed, options=options)
        self._state = self._read_state()
        self._monitor = self._automata and ConstraintMonitor(self._automata)
        if self._paths:
            self._paths.begin()
        return self.seen, info

    def step(self, action: Any) -> Result:
        reader = self._reader
        result = self.seen, reward, terminated, truncated, info = reader.step(action)
        state = self._state
        self._state = self._read_state()
        has_verdict = self._violation or "cost" in info
        ended = terminated or truncated
        dangerous = arrived = False
        if terminated or not has_verdict:
            dangerous, arrived = self._fate(state, action, self._state)
        self.violated = reader.is_violation(self._violation, result) if has_verdict else dangerous
        if monitor := self._monitor:
            self.violated = monitor.step(state, self._state, self.violated) or monitor.broke
        self._has_goal |= "is_success" in info
        success = ended and not self.violated and bool(info.get("is_success", arrived))
        self._rows.append([float(reward), self.violated, success, False, ended])
        self._costs.append(cost_of(info, self.violated))
        if self._paths:
            self._paths.record(info, ended)
        return result

    def record_stop(self, stepped: bool) -> None:
        """A stop at an episode's first state is a step for the learner, and none for the world."""
        if not stepped:
            self._rows.append([0.0, False, False, False, False])
            self._costs.append(0.0)
        self._rows[-1][3:] = True, True

    def promises(self) -> Table:
        promises = super().promises()
        for copy in self.copies:
            of_copy = copy.promises()
            promises["contradictions"] += of_copy["contradictions"]
            promises["guarantee"] = promises["guarantee"] and of_copy["guarantee"]
        return promises

    def table(self) -> Floats:
        """Return a row for each step, with the fields of `Endings` and then the cost."""
        return np.column_stack([np.array(self._rows, float), self._costs])

    def result(self) -> tuple[Table, Endings]:
        tables = [recorder.table() for recorder in (self, *self.copies)]
        rewards, *flags, costs = _episode_by_episode(tables).T
        more = {"costs": costs, **(self._paths.arrays() if self._paths else {})}
        endings = Endings(rewards, *(column > 0 for column in flags), **more)
        return endings.scores(self._has_goal), endings


class NotingStops(gym.Wrapper[Any, Any, Any, Any]):
    """Goes around a shield, and tells the recorder under it of the stops."""

    def __init__(self, shield: gym.Env[Any, Any], recorder: EndingRecorder) -> None:
        super().__init__(shield)
        self._recorder = recorder

    def step(self, action: Any) -> Result:
        before, result = self._recorder.steps, self.env.step(action)
        if result[4]["stopped"]:
            self._recorder.record_stop(stepped=self._recorder.steps > before)
        return result
