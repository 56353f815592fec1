"""The random plants with sensors that err, coordinates that are hidden, and a delay."""

from dataclasses import replace

import numpy as np

from tests import random_plants as parts
from tests.random_plants import Plant, World

# For each kind of part, these are the coordinates that its other readings can tell over time.
CAN_HIDE = {
    parts.cart: [1],
    parts.unicycle: [],
    parts.car: [3],
    parts.rotor: [],
    parts.pendulum: [1],
    parts.room: [],
    parts.follower: [1],
    parts.among_people: [1],
    parts.in_a_current: [],
}


class SensedPlant(Plant):
    def __init__(self, seed):
        super().__init__(seed, list(CAN_HIDE), most_parts=1 + (seed % 6 == 0))
        rng = self.rng
        hidden = []
        for kind, place in zip(self.kinds, self._states, strict=True):
            hidden += [place.start + i for i in CAN_HIDE[kind] if rng.random() < 0.6]
        self.seen = [i for i in range(len(self.prior.low)) if i not in hidden]
        self.loses_readings = rng.random() < 0.25
        self.delay = int(rng.choice([0, 0, 1, 3]))
        start = np.array(self._joined("start"), float)
        # The true start is at a corner of the box that the prior is told.
        other_corner = start + 2e-3 * rng.choice([-1, 1], len(start))
        self.prior = replace(
            self.prior,
            sensor_noise=rng.choice([0, 1e-4, 2e-3], len(self.seen)),
            measure=(lambda x, p: [x[i] for i in self.seen]) if hidden else None,
            start=np.sort([start, other_corner], axis=0) if hidden or seed % 2 else None,
            delay=self.delay,
        )
        self.name += f", hiding {hidden}, with a delay of {self.delay}"

    def start(self):
        world = super().start()
        queue = [np.zeros(self.space.shape)] * self.delay
        return SensedWorld(self, world._truth, world.x, world.scene, queue)


class SensedWorld(World):
    """Each sensor's error is at its bound, and keeps its sign for a while or changes at random."""

    def __init__(self, plant, truth, x, scene, queue):
        self.queue = list(queue)
        self.truth = truth
        super().__init__(plant, truth, x, scene)

    def copy(self):
        return SensedWorld(self._plant, self.truth, self.x.copy(), self.scene.copy(), self.queue)

    def turn(self):
        super().turn()
        self._error *= 0
        self._flips = self._plant.rng.choice([0, 0.1, 0.5, 1])
        self._signs = self._plant.rng.choice([-1, 1], len(self._plant.seen))

    def reading(self):
        plant = self._plant
        self._signs = self._signs * np.where(plant.rng.random(len(plant.seen)) < self._flips, -1, 1)
        return super().reading()[plant.seen] + self._signs * plant.prior.sensor_noise

    def step(self, action):
        self.queue.append(action)
        return super().step(self.queue.pop(0))
