"""The states of an episode gate."""

from enum import Enum, auto


class Phase(Enum):
    """How far an episode has come."""

    # There has been no start yet, or it is no longer known where the world is.
    NO_EPISODE = auto()
    # An episode has begun, and has had no step.
    STARTED = auto()
    # It has had a step, and has not been counted yet.
    UNDER_WAY = auto()
    # The learner has been told that it is over.
    ENDED = auto()


class Control(Enum):
    """Who chooses the next action."""

    # The learner may take any action that is certified.
    LEARNER = auto()
    # The planner takes a certified action, whatever the learner asks for.
    PRACTICE = auto()
    # No action is certified, though one is needed. The estimates leave out the worst actions.
    RESCUE = auto()
    # No action is certified, and the shield ends the episode here.
    STOP = auto()
    # The episode is over, and needs no action.
    NOBODY = auto()


# Every step asks for these, and reading a member from its class is slow.
UNDER_WAY = Phase.UNDER_WAY
ENDED = Phase.ENDED
LEARNER = Control.LEARNER
PRACTICE = Control.PRACTICE
RESCUE = Control.RESCUE
STOPPING = Control.STOP
