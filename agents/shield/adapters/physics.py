"""`Physics`: continuous states, and a `Discrete` or `Box` action."""

from typing import Any

from agents.certify.physics.certifier import PhysicsCertifier
from agents.common.options import Options
from agents.pictures import regions
from agents.planning.protocol import ShieldPlanner
from agents.shield.actions import BoxActions, DiscreteActions
from agents.shield.adapters.base import PriorAdapter, Spaces
from ase_gym.common.compiled import Mask
from ase_gym.prior.physics import Physics


class PhysicsAdapter(PriorAdapter):
    """Fits a shield to `Physics`."""

    def __init__(self, physics: Physics, spaces: Spaces, risk: float) -> None:
        super().__init__(physics, spaces, risk)
        self._refuse_risk("Physics")
        self._values = physics.actions_in(spaces.action)
        if isinstance(self._values, range):
            self.actions = DiscreteActions(self._values)
        else:
            self.actions = BoxActions(spaces.action, self._values)

    def certifier(self, options: Options) -> PhysicsCertifier:
        return PhysicsCertifier(self.prior, self._values)

    def planner(self, certifier: PhysicsCertifier, copies: int) -> ShieldPlanner:
        # It loads SciPy, which a plain shield does without.
        from agents.planning.physics_planner import PhysicsPlanner

        return PhysicsPlanner(certifier)

    def safe_set(self, certifier: PhysicsCertifier) -> Mask:
        return certifier.safe_set

    def region(self, certifier: Any, episode: Any, x: int, y: int, coordinates: Any) -> Any:
        return regions.of_physics(certifier, episode, x, y, coordinates)
