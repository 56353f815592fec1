"""The shield's planner under `Equations`: random inputs to learn from, then the goal."""

from typing import Any, NamedTuple

import numpy as np

from agents.certify.equations.certifier import EquationsCertifier
from agents.certify.equations.episode import EquationsEpisode
from agents.certify.protocol import Step
from agents.common.storage import Stored
from ase_gym.tubes.backup import Backup
from ase_gym.tubes.families import for_steering
from ase_gym.tubes.routes import Route, tracking

# Practice takes so many samples, and more while no terminal set is proved.
_FEWEST_SAMPLES, _MOST_SAMPLES = 50, 500
_DEMONSTRATION_STEPS = 1_000


class _Way(NamedTuple):
    """One episode's route to the goal, and a backup that can follow it."""

    episode: EquationsEpisode
    route: Route
    steering: Backup


class EquationsPlanner:
    """The backup alone keeps the system still, and so teaches little. Practice excites it."""

    def __init__(self, certifier: EquationsCertifier, copies: int) -> None:
        self._constants = certifier.constants
        self._ways: dict[int, _Way] = {}
        self._practising, self._demonstration_steps = False, 0

    def _to_goal(self, episode: EquationsEpisode, copy: int) -> Any:
        state = episode.now.state
        scene = episode.now.scene
        model = episode.search.model
        backup = episode.verdicts.design.backup
        way = self._ways.get(copy)
        if way is None or way.episode is not episode:
            steering = backup
            if not backup.settles.all():
                # A backup that only brakes cannot lead anywhere.
                estimates = episode.search.constants.estimates()
                steering = for_steering(model, estimates, scene) or backup
            way = _Way(episode, Route(model, steering, scene, state), steering)
            self._ways[copy] = way
        if not backup.settles.all():
            backup = way.steering
        return tracking(model, backup, scene, state, way.route.set_point(state))

    def advise(self, episode: EquationsEpisode, copy: int) -> tuple[Any, bool]:
        model, samples = episode.search.model, self._constants.samples
        enough = (
            _FEWEST_SAMPLES
            if episode.verdicts.equilibrium.design.has_terminal_sets
            else _MOST_SAMPLES
        )
        self._practising = insists = samples < enough and model.n_constants > 0
        if insists:
            # Asking twice gives the same answer.
            draws = np.random.default_rng([samples, copy]).uniform(-0.25, 1.25, model.parts)
            action = model.action_for(
                model.inputs.low + draws * (model.inputs.high - model.inputs.low)
            )
        elif model.equations.goal is None:
            action = episode.safest()
        else:
            action, insists = self._to_goal(episode, copy), self._demonstration_steps > 0
        if not episode.allows(action):
            action = (
                episode.nearest_allowed(action) if isinstance(action, tuple) else episode.safest()
            )
        return action, insists

    def record(self, copy: int, step: Step, changed: bool) -> None:
        left = 0 if step.terminated else max(self._demonstration_steps - 1, 0)
        self._demonstration_steps = _DEMONSTRATION_STEPS if self._practising else left

    def record_log(self) -> None:
        return None

    def stored(self) -> Stored:
        return Stored({}, {})

    def restore(self, stored: Stored) -> None:
        return None
