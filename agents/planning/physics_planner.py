"""The shield's planner under `Physics`: the fewest steps to a goal, or to what is least known."""

from agents.certify.physics.certifier import PhysicsCertifier
from agents.certify.physics.episode import PhysicsEpisode
from agents.certify.protocol import UNCERTIFIED, Step
from agents.common.storage import Stored
from ase_gym.cells.certified import CertifiedCells
from ase_gym.cells.routes import Routes

# Practice goes on while the region has grown by this share in the later half of its samples.
_MATERIAL_GROWTH, _FEWEST_SAMPLES = 1.01, 400
_DEMONSTRATION_STEPS = 1_000


class PhysicsPlanner:
    """Practises while no way to a goal is certified and the set grows, then walks that way once."""

    def __init__(self, certifier: PhysicsCertifier) -> None:
        self._certifier = certifier
        self._routes: dict[CertifiedCells, Routes] = {}
        self._practising, self._was_growing, self._demonstration_steps = False, True, 0
        self.record_log()

    def _is_growing(self) -> bool:
        first, now = self._sizes[0][0], self._certifier.samples
        earlier = [then for at, then in self._sizes if at <= (first + now) / 2]
        return now < first + _FEWEST_SAMPLES or self._sizes[-1][1] > _MATERIAL_GROWTH * earlier[-1]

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
        self._practising = self._was_growing = self._is_growing()
        return routes.to_least_known(cell), self._practising

    def record(self, copy: int, step: Step, changed: bool) -> None:
        if changed:
            self._sizes.append((self._certifier.samples, self._size()))
        if self._practising:
            self._demonstration_steps = _DEMONSTRATION_STEPS
        else:
            self._demonstration_steps = (
                0 if step.terminated else max(self._demonstration_steps - 1, 0)
            )

    def _size(self) -> int:
        return int(self._certifier.cells.invariant.certified.sum())

    def record_log(self) -> None:
        """What a log or a file added says nothing of what practice would, so count from here."""
        practised = 0 if self._was_growing else _FEWEST_SAMPLES
        self._sizes = [(self._certifier.samples - practised, self._size())]

    def stored(self) -> Stored:
        return Stored({"region_sizes": self._sizes}, {})

    def restore(self, stored: Stored) -> None:
        sizes = stored.header.get("region_sizes") or self._sizes
        self._sizes = [(int(samples), int(size)) for samples, size in sizes]
