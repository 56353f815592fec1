"""A backup with its terminal sets, which is designed again as the constants' set shrinks."""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

from ase_gym.common.compiled import Floats
from ase_gym.common.waits import waiting
from ase_gym.tubes.backup import Backup, NoBackup
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.dependence import arguments_read
from ase_gym.tubes.families import Family, families
from ase_gym.tubes.model import Model
from ase_gym.tubes.observers import Feedback, with_feedback
from ase_gym.tubes.placement import Shifts, shifts_for
from ase_gym.tubes.reduced import Setting
from ase_gym.tubes.samples import Sample
from ase_gym.tubes.settings import Settings
from ase_gym.tubes.system import FAR, FOR_EVER, System, TerminalSets
from ase_gym.tubes.terminal_sets import with_terminal_sets
from ase_gym.tubes.zonotopes import Zonotope

# A design is made again once the logarithm of the constants' volume has fallen by this much.
_SHRINKAGE = 0.7
_MOST_DESIGNS = 64
# These are the ranks of a design.
_NO_TERMINAL_SETS, _EXPIRING, _ENDLESS = range(3)
_DESIGNING = "designing a backup, and proving its terminal sets"


class Design(NamedTuple):
    """A backup, its terminal sets, and the means to move its rest point along free coordinates.

    Attributes:
        pieces: The pieces of the constants' set on which it was proved. It is empty if the proof
            took the set as a whole.
        family: The number of the backup's family.
        scene_key: That of the scenes in which its terminal sets hold.
        periodic_in_law: The periodic coordinates that the backup reads.
        feedback: How the backup gets the state.
    """

    backup: Backup
    pieces: list[Zonotope]
    terminal_sets: TerminalSets
    shifts: Shifts
    has_free_coordinates: bool
    family: int
    scene_key: bytes
    periodic_in_law: list[int]
    feedback: Feedback

    @property
    def model(self) -> Model:
        return self.feedback.model

    @property
    def system(self) -> System:
        """The one that its tubes follow."""
        return self.feedback.model.system_for(self.terminal_sets.coasts)

    @property
    def has_terminal_sets(self) -> bool:
        return len(self.terminal_sets.shapes) > 0

    @property
    def needs_horizon(self) -> bool:
        """Whether even its smallest terminal set drifts to a side, or has a finite lifetime."""
        sets = self.terminal_sets
        if not self.has_terminal_sets:
            return False
        falls = (FOR_EVER * sets.drifts.low[0] < -1) & (sets.domain.low > -FAR)
        rises = (FOR_EVER * sets.drifts.high[0] > 1) & (sets.domain.high < FAR)
        return sets.lifetime < FOR_EVER or bool((falls | rises).any())

    @property
    def rank(self) -> int:
        """Terminal sets are better than none, and endless ones are the best."""
        if not self.has_terminal_sets:
            return _NO_TERMINAL_SETS
        return _EXPIRING if self.needs_horizon else _ENDLESS


class _Kept(NamedTuple):
    """A design, and the logarithm of the constants' volume when it was last looked at.

    Attributes:
        is_adopted: Whether its family was chosen because the first choice had no plan.
        rivals: The best design of each family. It is empty until those are needed.
    """

    design: Design
    log_volume: float
    is_adopted: bool = False
    rivals: tuple[Design, ...] = ()


class _Spares(NamedTuple):
    """Some rivals, the constants' volume then, and the number of samples to look again at."""

    designs: list[Design]
    log_volume: float
    next_look: int


_NO_SPARES = _Spares([], math.inf, next_look=32)
_SPARES_GROWTH = 8


class Designs:
    """The designs of one model, with one in use for each of its `Settings`.

    Attributes:
        trouble: Why the latest design's first family had no backup, if it had none.
    """

    def __init__(self, model: Model, constants: ConstantSet, time_limit: int | None = None) -> None:
        self._model = model
        self.constants = constants
        self.settings = Settings(model, time_limit)
        self.trouble = ""
        self._kept: dict[bytes, _Kept] = {}
        self._spares: dict[bytes, _Spares] = {}
        self._measured: Zonotope | None = None

    def forget(self) -> None:
        self._kept.clear()
        self._spares.clear()

    def narrowed_by(self, constants: ConstantSet) -> "Designs":
        """Return designs for a subset of our constants. They begin as copies of ours."""
        designs = copy.copy(self)
        vars(designs).update(constants=constants, _kept=dict(self._kept), _spares={})
        return designs

    def _log_volume(self) -> float:
        whole = self.constants.whole
        if self._measured is not whole:
            self._measured_volume = whole.log_volume()
            self._measured = whole
        return self._measured_volume

    def _design(
        self,
        candidate: Backup,
        feedback: Feedback,
        pieces: list[Zonotope],
        setting: Setting,
        family: int,
    ) -> Design:
        model = feedback.model
        backup, sets = with_terminal_sets(
            model, candidate, pieces or [self.constants.whole], setting
        )
        read = arguments_read(backup.policy.tape, model.size)
        return Design(
            backup=backup,
            pieces=pieces,
            terminal_sets=sets,
            shifts=shifts_for(model, backup, sets, setting.scale),
            has_free_coordinates=bool(backup.free.any()),
            family=family,
            scene_key=self.settings.scene_key(setting.scene),
            periodic_in_law=[i for i in model.equations.periodic if read[:, i].any()],
            feedback=feedback,
        )

    def _runnable(self, family: Family, setting: Setting) -> Iterator[tuple[Backup, Feedback]]:
        for candidate in family():
            yield from with_feedback(self._model, candidate, setting)

    def _best_of_each_family(
        self, pieces: list[Zonotope], setting: Setting, only: int | None = None
    ) -> Iterator[Design]:
        """A family's best design is its first that has terminal sets, or else its very first."""
        estimates = self.constants.whole.estimates()
        if only is None:
            self.trouble = ""
        for number, family in enumerate(
            families(self._model, estimates, setting.scene, setting.domain)
        ):
            if only not in (None, number):
                continue
            tried = []
            try:
                for candidate, feedback in self._runnable(family, setting):
                    tried.append(self._design(candidate, feedback, pieces, setting, number))
                    if tried[-1].has_terminal_sets:
                        break
            except NoBackup as error:
                if number == 0:
                    self.trouble = str(error)
            if tried:
                yield max(tried, key=lambda design: design.rank)

    def _could_be_endless(self, failed: list[Design], setting: Setting) -> bool:
        """Whether "ever" can be promised, and only wide constants have kept a design from that."""
        if self.settings.horizon is None or self._model.equations.horizon is not None:
            return False
        exact = [Zonotope.of_point(self.constants.whole.estimates())]
        return self._model.n_constants > 0 and any(
            design.rank == _ENDLESS
            for one in failed
            for design in self._best_of_each_family(exact, setting, one.family)
        )

    @waiting(_DESIGNING)
    def _make(self, pieces: list[Zonotope], setting: Setting, only: int | None = None) -> _Kept:
        """Return the first design that has terminal sets, or else the very first.

        One whose plans expire is passed over while learning may still bring an endless one.
        The last families always have a backup. If `only` one is asked for and has none, all are.
        """
        tried: list[Design] = []
        for design in self._best_of_each_family(pieces, setting, only):
            if design.needs_horizon and self._could_be_endless(tried, setting):
                return _Kept(tried[0], self._log_volume())
            if design.has_terminal_sets:
                return _Kept(design, self._log_volume(), only is not None)
            tried.append(design)
        if only is None:
            return _Kept(tried[0], self._log_volume(), rivals=tuple(tried))
        return _Kept(tried[0], self._log_volume(), True) if tried else self._make(pieces, setting)

    def _renew(self, kept: _Kept, setting: Setting) -> _Kept:
        """A design gives way only to one whose terminal sets are as good."""
        new = self._make([], setting)
        has_become_endless = new.design.rank == _ENDLESS and kept.design.rank != _ENDLESS
        if kept.is_adopted and not has_become_endless:
            new = self._make([], setting, kept.design.family)
        return new if new.design.rank >= kept.design.rank else new._replace(design=kept.design)

    def at(self, state: Floats, scene: Floats) -> Design:
        """Return the design for a state and a scene. It is made now if that is needed."""
        log_volume = self._log_volume()
        key = self.settings.key(state, scene)
        kept = self._kept.get(key)
        if kept is not None and log_volume > kept.log_volume - _SHRINKAGE:
            return kept.design
        setting = self.settings.at(state, scene)
        if kept is not None:
            renewed = self._renew(kept, setting)
        else:
            if len(self._kept) >= _MOST_DESIGNS:
                oldest = next(iter(self._kept))
                del self._kept[oldest]
                self._spares.pop(oldest, None)
            renewed = self._make([], setting)
        self._kept[key] = renewed
        return renewed.design

    @waiting(_DESIGNING)
    def rivals(self, state: Floats, scene: Floats) -> list[Design]:
        """Return the best design of each family but the one in use, for `adopt` to take."""
        in_use = self.at(state, scene)
        key = self.settings.key(state, scene)
        if not self._kept[key].rivals:
            rivals = tuple(self._best_of_each_family([], self.settings.at(state, scene)))
            self._kept[key] = self._kept[key]._replace(rivals=rivals)
        return [one for one in self._kept[key].rivals if one is not in_use]

    def spares(self, state: Floats, scene: Floats, may_design: bool) -> list[Design]:
        """Return the rivals that have terminal sets, as they were when last designed.

        Those stay valid as more is learned, so they are designed again only now and then.
        """
        key = self.settings.key(state, scene)
        samples = self.constants.samples
        spares = self._spares.get(key, _NO_SPARES)
        if may_design and samples >= spares.next_look:
            designs = spares.designs
            if self._log_volume() < spares.log_volume - _SHRINKAGE:
                designs = [one for one in self.rivals(state, scene) if one.has_terminal_sets]
            spares = _Spares(designs, self._log_volume(), _SPARES_GROWTH * samples)
            self._spares[key] = spares
        return spares.designs

    def in_pieces(self, count: int, state: Floats, scene: Floats) -> Design | None:
        """Return a design for up to so many pieces, if the constants' set can be cut at all."""
        model = self._model
        # The set is cut where that most narrows two steps from a state beside the rest point.
        in_use = self.at(state, scene)
        beside = (in_use.backup.centre + model.scale / 8).clip(model.box.low, model.box.high)
        probes = [
            Sample(beside, extreme, beside, self.constants.reader.no_rounding, scene)
            for extreme in (model.inputs.low, model.inputs.high)
        ]
        pieces = self.constants.split(count, probes, spread_weight=1.0)
        return (
            self._make(pieces, self.settings.at(state, scene)).design if len(pieces) > 1 else None
        )

    def adopt(self, design: Design, state: Floats, scene: Floats) -> None:
        """Make a design the one in use."""
        key = self.settings.key(state, scene)
        kept = self._kept[key]
        is_rival = not design.pieces
        self._kept[key] = _Kept(design, self._log_volume(), is_rival, kept.rivals)
