"""What the kernels are told about a system and its backup, and the arrays that they work in."""

from typing import NamedTuple

import numpy as np

from ase_gym.common.compiled import Floats, Ints
from ase_gym.common.sets import Box
from ase_gym.tubes.inputs import Inputs
from ase_gym.tubes.tape import NO_TAPE, Tape

# These are the rows of `System.coordinates`. Each array that a kernel is given adds to the cost of
# the call, so the six share one.
LEAST, MOST, NOISE, SCALE, PRECISION, COASTS = range(6)
# These are the roles of a coordinate in a terminal set. One that SETTLES lies in its ellipsoid. One
# that is CONFINED stays in an interval which the step maps into itself. One that DRIFTS needs room.
SETTLES, CONFINED, DRIFTS = range(3)
# A proof for ever is one for so many steps, and an infinite side stands at this distance.
FOR_EVER = 1e30
FAR = 1e50
LONGEST_TUBE = 5_000
NO_SPREAD = np.zeros((0, 0))


class System(NamedTuple):
    """`Equations` in the form that kernels read.

    Attributes:
        margins: Those that bind every state.
        input_margins: Those that read the input, and bind a state with the input applied there.
        coordinates: (6, D) the two sides of the box, the noise, the scale, the precision, and 1
            where a coordinate coasts. A coordinate's measurement error is its precision times its
            scale, or times its value where that is larger.
        stopping_distance: It has no outputs unless some coordinate coasts, as in `stopping.py`.
    """

    step: Tape
    margins: Tape
    input_margins: Tape
    goal: Tape
    inputs: Inputs
    coordinates: Floats
    disturbances: Box
    stopping_distance: Tape = NO_TAPE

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
        metric: (D, D) the quadratic form in which the tube's symbols are weighed. Its row is 0 for
            a coordinate that does not settle, which the tube keeps out of its ellipsoid.
        fixing_spread: Where the law's outputs vary by less than this over a tube's set, the plan
            fixes one `Discrete` action for that step, whatever the state turns out to be.
    """

    tape: Tape
    metric: Floats
    fixing_spread: float


class TubeStart(NamedTuple):
    """Where a tube begins: an ellipsoid of states, and the first input.

    If `first_input` is empty, the backup chooses that input too.

    Attributes:
        spread: If it has rows, they widen the centre, as `stepping.add_spread` reads them.
    """

    centre: Floats
    factor: Floats
    first_input: Floats
    spread: Floats = NO_SPREAD


class TerminalSets(NamedTuple):
    """The terminal sets around a backup's own rest point, from small to large.

    Attributes:
        roles: (D,) the role of each coordinate.
        shapes: (K, D, D) the ellipsoids. They are the identity where a coordinate does not settle.
        inverses: Their inverses, which are 0 there.
        hulls: (K, D + parts) the box around the states and inputs of each set's return tube. For a
            coordinate that drifts, it holds the distance from where that tube began.
        drifts: (K, D) the least and the most that each drifts by, for each step of a return.
        domain: (D,) the intervals of the unsettled coordinates, over which the sets were proved.
        lifetime: The proof holds for no more steps than this.
        patience: After so many steps, a tube is followed further only if it is getting nearer.
        coasts: Whether the hulls and drifts are those of the stopping points, where there are any.
    """

    centre: Floats
    roles: Ints
    shapes: Floats
    inverses: Floats
    hulls: Box
    drifts: Box
    domain: Box
    lifetime: float
    patience: int
    coasts: bool

    def hull(self, number: int) -> Box:
        """Return the box around the states of one set's return tube."""
        return self.hulls.select((number, slice(len(self.centre))))


class Target(NamedTuple):
    """The terminal sets that a tube is to reach, and for how long its plan must then stay safe.

    Attributes:
        shift: The sets are moved by this, along with the rest point.
        largest: The number of the largest set that is worth trying, or -1 for none.
        enough_steps: Those to the time limit, or FOR_EVER. They count from the tube's start.
        horizon: If this is fewer, it will do for a plan that expires.
    """

    sets: TerminalSets
    shift: Floats
    largest: int
    enough_steps: float
    horizon: float


class Nearby(NamedTuple):
    """The margins that can fail near the present state, as `margins.py` has last worked them out.

    Attributes:
        tape: Room for a whole tape of margins. It has none if all margins are always evaluated.
        region: Forms with no symbols for the registers. Those of the arguments are the region, on
            all of which the margins hold that have been left out.
        anchor: (D,) the present state, or NaN for a coordinate that no margin reads.
        marks: (3, registers) room for two marks on each register. The last row holds the counts
            that `margins.py` names.
    """

    tape: Tape
    region: Floats
    anchor: Floats
    marks: Ints


NOTHING_NEARBY = Nearby(NO_TAPE, np.zeros((0, 0)), np.zeros(0), np.zeros((3, 4), np.int64))


class Work(NamedTuple):
    """The arrays that kernels write to, since they allocate none themselves.

    Attributes:
        forms: An affine form for each register.
        ahead: An affine form for each coordinate of the next state.
        stopping_points: One for each coordinate that coasts.
        hull_forms: Forms with few symbols, for the margins on a terminal set.
        shape: (D, D) room for an ellipsoid.
        weights: One for each column of `forms`.
        wanted: The backup's output, with an entry for each part of the input.
        bounds: (steps + 1, 2, D) the low and the high corner of each set of the latest tube.
        input_bounds: (2, parts) the corners of the box around all inputs of the latest tube.
        constraints: The latest tube's constraints on its first input, as in `constraints.py`.
    """

    forms: Floats
    ahead: Floats
    stopping_points: Floats
    hull_forms: Floats
    shape: Floats
    weights: Floats
    wanted: Floats
    bounds: Floats
    input_bounds: Floats
    constraints: Floats
