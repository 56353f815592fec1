"""A user's set-up as plain data, and drawing one at random."""

from typing import NamedTuple

import numpy as np

from tests.setups import wrappers
from tests.setups.worlds import WORLDS

# "same" gives one seed to every reset, "shared" one to all copies, and "wrapper" is `SameSeed`.
FRESH_SEEDS, REPEATED_SEEDS = ("none", "once", "new"), ("same", "shared", "wrapper")
FRESH_LOGS, REPEATED_LOGS = ("none", "plain", "sorted"), ("twice", "own")
HARMLESS_EVENTS = "none", "reset", "load"


class Setup(NamedTuple):
    """Wrappers are listed from the inside out.

    Attributes:
        each: Around each world, inside the shield.
        inside: Around a vector env, inside the shield.
        event: What the user does halfway: "narrow" changes a setting, "mask" resets one copy.
    """

    world: str
    shield: str = "Shield"
    each: tuple = ()
    inside: tuple = ()
    outside: tuple = ()
    mode: str = "NextStep"
    workers: str = "none"  # or "shared memory", or "pipes"
    seeding: str = "once"
    log: str = "none"
    event: str = "none"
    practice: bool = False
    seed: int = 0

    @property
    def names(self):
        return [*self.each, *self.inside, *self.outside]

    @property
    def is_ordinary(self):
        """Whether the shield must serve it in silence, with its guarantee standing."""
        world, inner = WORLDS[self.world], {*self.each, *self.inside}
        return (
            inner.isdisjoint({"Shield", *wrappers.ACTIONS, *wrappers.SB3_VECTOR})
            and (self.seeding in FRESH_SEEDS or not world.is_random)
            and self.event != "narrow"
        )


def random_setup(seed, only=None):
    """Its prior is true: it draws no wrapper that the user's own prior would have to allow for."""
    rng = np.random.default_rng(seed)

    def one(*choices):
        return choices[rng.integers(len(choices))]

    def some(names, most):
        return tuple(rng.permutation(list(names))[: rng.integers(most + 1)].tolist())

    world, shield = WORLDS[only or one(*WORLDS)], one("Shield", "VectorShield", "VecShield")
    barred = {*(() if world.sees_through else wrappers.OBSERVATIONS)}
    barred |= {*(() if world.sees_actions else wrappers.ACTIONS)}
    around = {"Shield": {}, "VectorShield": wrappers.GYMNASIUM_VECTOR}.get(
        shield, wrappers.SB3_VECTOR
    )
    return Setup(
        world.__name__,
        shield,
        each=some([name for name in (*wrappers.SINGLE, "Shield") if name not in barred], 3),
        inside=some([name for name in around if name not in barred], one(0, 0, 2)),
        outside=some(around or wrappers.SINGLE, 2),
        mode=one("NextStep", "SameStep", "Disabled"),
        workers=one("shared memory", "pipes", *["none"] * 14) if around else "none",
        seeding=one(*FRESH_SEEDS, *REPEATED_SEEDS),
        log=one("none", *FRESH_LOGS, *REPEATED_LOGS),
        event=one(*HARMLESS_EVENTS, "mask", "narrow" if hasattr(world, "narrow") else "none"),
        practice=one(False, False, False, True),
        seed=seed,
    )
