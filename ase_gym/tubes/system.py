"""What the kernels are told about a system and its backup, and the arrays that they work in."""

from typing import NamedTuple

from ase_gym.common.compiled import Floats
from ase_gym.common.sets import Box
from ase_gym.tubes.inputs import Inputs
from ase_gym.tubes.tape import Tape

# These are the rows of `System.coordinates`. Each array that a kernel is given adds to the cost of
# the call, so the four share one.
LEAST, MOST, NOISE, SCALE = range(4)


class System(NamedTuple):
    """`Equations` in the form that kernels read.

    Attributes:
        coordinates: (4, D) the two sides of the box, the noise, and the scale. A coordinate's
            measurement error is a share of its scale, or of its value where that is larger.
    """

    step: Tape
    margins: Tape
    goal: Tape
    inputs: Inputs
    coordinates: Floats
    disturbances: Box

    def with_scale(self, scale: Floats) -> "System":
        coordinates = self.coordinates.copy()
        coordinates[SCALE] = scale
        return self._replace(coordinates=coordinates)

    def without_noise(self) -> "System":
        """Return the system with no noise, and with each disturbance at the middle of its range."""
        coordinates = self.coordinates.copy()
        coordinates[NOISE] = 0.0
        middles = self.disturbances.centre
        return self._replace(coordinates=coordinates, disturbances=Box(middles, middles))


class BackupPolicy(NamedTuple):
    """A feedback law, with what a tube needs in order to follow it.

    Attributes:
        tape: The law, from a state to an input.
        metric: (D, D) the quadratic form in which the tube's symbols are weighed.
        fixing_spread: Where the law's outputs vary by less than this over a tube's set, the plan
            fixes one `Discrete` action for that step, whatever the state turns out to be.
    """

    tape: Tape
    metric: Floats
    fixing_spread: float


class TubeStart(NamedTuple):
    """Where a tube begins: an ellipsoid of states, and the first input.

    If `first_input` is empty, the backup chooses that input too.
    """

    centre: Floats
    factor: Floats
    first_input: Floats


class Work(NamedTuple):
    """The arrays that kernels write to, since they allocate none themselves.

    Attributes:
        forms: An affine form for each register.
        ahead: An affine form for each coordinate of the next state.
        shape: (D, D) room for an ellipsoid.
        weights: One for each column of `forms`.
        wanted: The backup's output, with an entry for each part of the input.
        bounds: (steps + 1, 2, D) the low and the high corner of each set of the latest tube.
    """

    forms: Floats
    ahead: Floats
    shape: Floats
    weights: Floats
    wanted: Floats
    bounds: Floats
