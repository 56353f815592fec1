"""The constants that explain every series, for a plant with sensors or a delay.

Invariant: if some constants in their ranges explain all series, `whole` holds them.
"""

from ase_gym.common.compiled import Floats
from ase_gym.tubes import stretches
from ase_gym.tubes.constants import ConstantSet
from ase_gym.tubes.estimates import Estimator
from ase_gym.tubes.model import Model
from ase_gym.tubes.narrowing import PROGRESS
from ase_gym.tubes.series import Series

# The set is narrowed each time that the number of steps has grown by this factor.
_GROWTH = 1.6
# So many chunks wait to be learned from, and so many are kept for having bounded the set.
_MOST_WAITING = 2
_MOST_KEPT = 6
_MOST_OF_A_LOG = 4
# Of the episodes that are running, so many are recorded apart at one time.
_MOST_RECORDINGS = 16


class Recording:
    """The latest readings of one episode, with the inputs between them."""

    def __init__(self, reading: Floats, scene: Floats) -> None:
        self._rows = [(reading, scene, reading)]

    def add(self, u: Floats, reading: Floats, scene: Floats) -> None:
        self._rows.append((reading, scene, u))

    @property
    def steps(self) -> int:
        return len(self._rows) - 1

    def series(self) -> Series:
        readings, scenes, inputs = zip(*self._rows, strict=True)
        return Series.exact(readings, inputs[1:], scenes)

    def keep_last(self) -> None:
        del self._rows[:-1]


class SeriesConstants(ConstantSet):
    """What stretches of steps have shown of the constants, and the chunks of them that show it.

    Attributes:
        estimator: The filter for episodes.
        chunks: Those that have narrowed the set most. It can be worked out again from them.
    """

    def __init__(self, model: Model) -> None:
        self.estimator = Estimator(model.plant)
        self._along_chunks = Estimator(model.plant, is_lasting=False)
        self._chunk_rows = stretches.chunk_rows(model.plant.size)
        super().__init__(model)

    def forget(self) -> None:
        super().forget()
        self.chunks: list[Series] = []
        self._gains: list[float] = []
        self._finished: list[Series] = []
        self._recordings: list[Recording] = []
        self._narrowed_at = self.samples
        self._next_narrowing = self.samples + 2

    def widen_bounds(self, misses: Floats) -> None:
        """Allow the sensors more error, once the guarantee is gone."""
        bounds = 1.5 * self.estimator.bounds + misses
        self.estimator.bounds = bounds
        self._along_chunks.bounds = bounds

    def record(self, recording: Recording, u: Floats, reading: Floats, scene: Floats) -> None:
        """Add a step to an episode's recording."""
        self.samples += 1
        if recording not in self._recordings:
            self._recordings.append(recording)
        recording.add(u, reading, scene)
        if recording.steps + 1 >= self._chunk_rows:
            self.finish(recording)
        if len(self._recordings) > _MOST_RECORDINGS:
            self.finish(self._recordings[0])

    def finish(self, recording: Recording) -> None:
        """Put a recording's steps with those that wait. It may then go on from its last reading."""
        if recording in self._recordings:
            self._finished = self._with([recording.series()])
            self._recordings.remove(recording)
        recording.keep_last()

    def _with(self, more: list[Series]) -> list[Series]:
        """Return the chunks that wait, with some more series packed in after them."""
        chunks = list(self._finished)
        for series in more:
            if chunks and chunks[-1].rows + series.rows <= self._chunk_rows:
                chunks[-1] = Series.joined([chunks[-1], series])
            else:
                chunks.append(series)
        # The newest may still grow, and so is not judged by how lively it is.
        liveliest = sorted(chunks[:-1], key=Series.liveliness)[1 - _MOST_WAITING :]
        return liveliest + chunks[-1:]

    @property
    def waiting(self) -> list[Series]:
        return self._with([recording.series() for recording in self._recordings])

    @property
    def has_waiting(self) -> bool:
        return self.samples > self._narrowed_at

    @property
    def is_due(self) -> bool:
        return self.samples >= self._next_narrowing

    def _cut(self, chunk: Series) -> bool:
        """Narrow the set by a chunk, and keep that if it has been of use."""
        smaller = stretches.narrowed(self._along_chunks, chunk, self.whole)
        if smaller is None:
            return False
        gain = self.whole.log_volume() - smaller.log_volume()
        if gain > PROGRESS / 10:
            # A later chunk had less left to cut, and so it counts for more.
            gains = [*(earlier / 2 for earlier in self._gains), gain]
            pairs = list(zip(gains, [*self.chunks, chunk], strict=True))
            if len(pairs) > _MOST_KEPT:
                del pairs[gains.index(min(gains))]
            self._gains, self.chunks = map(list, zip(*pairs, strict=True))
        self.whole = smaller
        return True

    def narrow(self) -> bool:
        age = self.samples - self._counted_from
        self._next_narrowing = self._counted_from + int(_GROWTH * age) + 1
        fits = all(map(self._cut, self.waiting))
        self._narrowed_at = self.samples
        # A chunk that is not full is learned from again when it has grown.
        self._finished = [one for one in self._finished[-1:] if 2 * one.rows < self._chunk_rows]
        return fits

    def learn(self, log: Series) -> bool:
        """Narrow the set by the liveliest parts of a log, and test it against the others."""
        self.samples += log.steps
        chunks = sorted(log.chunks(self._chunk_rows), key=Series.liveliness, reverse=True)
        if not all(map(self._cut, chunks[:_MOST_OF_A_LOG])):
            return False
        return all(map(self.may_explain, chunks[_MOST_OF_A_LOG:]))

    def may_explain(self, chunk: Series) -> bool:
        return stretches.may_explain(self._along_chunks, chunk, self.whole)

    def relearn(self, chunks: list[Series], count: int) -> bool:
        """Work the set out again from some chunks, out of `count` steps in all."""
        self.samples = max(count, sum(chunk.steps for chunk in chunks))
        self._narrowed_at = self.samples
        self._next_narrowing = int(_GROWTH * self.samples) + 2
        return all(map(self._cut, chunks))


def constant_set_for(model: Model) -> ConstantSet:
    return SeriesConstants(model) if model.plant.equations.is_estimated else ConstantSet(model)
