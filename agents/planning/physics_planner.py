"""The shield's planner under `Physics`: the fewest steps to a goal, or to what is least known."""

from agents.certify.physics.certifier import PhysicsCertifier
from agents.certify.physics.episode import CertifiedCells, PhysicsEpisode
from agents.certify.protocol import UNCERTIFIED, Step
from agents.common.storage import Stored
from ase_gym.cells.routes import Routes

# Practice goes on while the region has grown by this share since the samples were half as many.
_MATERIAL_GROWTH, _FEWEST_SAMPLES = 1.01, 400
_DEMONSTRATION_STEPS = 1_000


class PhysicsPlanner:
    """Practises while no way to a goal is certified and the set grows, then walks that way once."""

    def __init__(self, certifier: PhysicsCertifier) -> None:
        self._certifier = certifier
        self._routes: dict[CertifiedCells, Routes] = {}
        self._sizes: list[tuple[int, int]] = []
        self._practising, self._demonstration_steps = False, 0
        self.note_log()

    def _is_growing(self) -> bool:
        samples, size = self._sizes[-1]
        now = self._certifier.samples
        earlier = [then for at, then in self._sizes if at <= max(samples, now) / 2]
        return (
            now < self._sizes[0][0] + _FEWEST_SAMPLES
            or not earlier
            or size > _MATERIAL_GROWTH * earlier[-1]
        )

    def advise(self, episode: PhysicsEpisode, copy: int) -> tuple[int, bool]:
        certifier, cells = self._certifier, episode.cells
        routes = self._routes.get(cells)
        if routes is None or routes.invariant is not cells.invariant:
            routes = self._routes[cells] = Routes(
                certifier.envelope, cells.invariant, cells.labels.goal
            )
        cell, self._practising = certifier.grid.nearest(episode.state), False
        if episode.status is UNCERTIFIED:
            return routes.to_safety(cell), False
        if (action := routes.to_goal(cell)) is not None:
            return action, self._demonstration_steps > 0
        self._practising = self._is_growing()
        return routes.to_least_known(cell), self._practising

    def note(self, copy: int, step: Step, changed: bool) -> None:
        if changed:
            self.note_log()
        if self._practising:
            self._demonstration_steps = _DEMONSTRATION_STEPS
        else:
            self._demonstration_steps = (
                0 if step.terminated else max(self._demonstration_steps - 1, 0)
            )

    def note_log(self) -> None:
        self._sizes.append(
            (self._certifier.samples, int(self._certifier.cells.invariant.certified.sum()))
        )

    def stored(self) -> Stored:
        return Stored({"region_sizes": self._sizes}, {})

    def restore(self, stored: Stored) -> None:
        sizes = stored.header.get("region_sizes") or self._sizes
        self._sizes = [(int(samples), int(size)) for samples, size in sizes]
