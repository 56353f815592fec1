"""From a measured log in a CSV file to a running `SafetyFilter`, with no simulator in between.

A slide has only an encoder, and its drive acts one step late. The class `Slide` stands for that
machine. It writes the log, and at the end the filter keeps it from its end stops.
"""

import csv
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np

from agents import SafetyFilter
from ase_gym import Equations, check

SECONDS = 0.02


def move(x, u, gain, drag):
    return [x[0] + SECONDS * x[1], x[1] + SECONDS * (gain * u[0] - drag * x[1])]


class Slide:
    """The real machine. Nobody knows its constants, and its encoder has steps of 0.1 mm."""

    def __init__(self):
        self.state = [0.0, 0.0]
        self._on_its_way = [0.0]

    def read_encoder(self):
        return round(self.state[0], 4)

    def send(self, command):
        self.state = move(self.state, self._on_its_way, gain=4.0, drag=2.0)
        self._on_its_way = command


def record_log(path):
    """Move the slide gently to and fro, as an engineer would before trusting it."""
    slide = Slide()
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", "position", "u"])
        for step in range(120):
            command = 0.25 if step % 40 < 20 else -0.25
            writer.writerow([f"{SECONDS * step:.2f}", slide.read_encoder(), command])
            slide.send([command])


equations = Equations(
    lambda x, u, p: move(x, u, p.gain, p.drag),
    low=(-0.5, -3),
    high=(0.5, 3),
    names=("position", "speed"),
    constants={"gain": (3, 5), "drag": (1, 3)},
    measure=lambda x, p: [x[0]],
    sensor_noise=5e-5,
    start=((-0.01, -0.01), (0.01, 0.01)),
    delay=1,
)
commands = gym.spaces.Box(-1, 1, (1,))

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "slide.csv")
    record_log(path)
    log = np.genfromtxt(path, delimiter=",", names=True)

print(check(log, equations, commands))
safety = SafetyFilter(equations, commands)
safety.learn(log)

slide = Slide()
safety.reset([slide.read_encoder()])
furthest = 0.0
for _ in range(100):
    slide.send(safety.filter([1.0]).action)
    safety.observe([slide.read_encoder()])
    furthest = max(furthest, slide.state[0])
print(f"Driven at its end stop at 0.5, the slide has reached {furthest:.3f}.")
assert 0.47 < furthest < 0.5 and safety.guarantee
