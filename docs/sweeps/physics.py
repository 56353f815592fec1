"""The figures for `Physics`. Name some of regions, adversary and animation, or none.

`animation` writes docs/images/cart-pole.gif.
"""

import itertools
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np

from agents import Shield
from ase_gym import presets
from ase_gym.cells.envelope import Envelope
from ase_gym.cells.invariant_set import InvariantSet
from ase_gym.cells.labels import label_cells

THIRDS = list(itertools.product((2 / 3, 4 / 3), repeat=2))


def cart_pole(gravity=1.0, force=1.0):
    env = gym.make("CartPole-v1")
    env.unwrapped.gravity *= gravity
    env.unwrapped.force_mag *= force
    return env, presets.cart_pole(env)


def pendulum(gravity=1.0, force=1.0):
    env = presets.HeldUpright(gym.make("Pendulum-v1", g=10 * gravity))
    env.unwrapped.m /= force
    return env, presets.pendulum(env)


def landing(gravity=1.0, force=1.0, gusts="uniform"):
    env = gym.make("SoftLanding-v0", gravity=1.6 * gravity, thrust=4.5 * force, gusts=gusts)
    return env, env.unwrapped.prior


def is_violation(physics, *step):
    return bool(physics.violation(*step) if physics.violation else step[4]["cost"])


def play(shield, policy, steps, seed=None):
    """Return the violations, the episodes and the successes."""
    counts = np.zeros(3, int)
    if seed is not None:
        shield.reset(seed=seed)
        shield.action_space.seed(seed)
    for _ in range(steps):
        step = _, _, terminated, truncated, info = shield.step(policy(shield))
        counts[0] += is_violation(shield.prior, *step)
        if terminated or truncated:
            counts[1:] += 1, info.get("is_success", 0)
            shield.reset()
    assert shield.guarantee, shield.contradictions
    return counts


def pole_step(angle, speed, action):
    push = (20 * action - 10 + 0.05 * speed**2 * np.sin(angle)) / 1.1
    turn = (9.8 * np.sin(angle) - np.cos(angle) * push) / (2 / 3 - np.cos(angle) ** 2 / 22)
    return angle + 0.02 * speed, speed + 0.02 * turn


def pendulum_step(angle, speed, torque):
    speed = speed + 0.75 * np.sin(angle) + 0.15 * torque
    return angle + 0.05 * speed, speed


def true_share(shield, step):
    """The invariant set, if each cell's box were the hull of its corners' images."""
    physics = replace(shield.prior, slopes=-np.eye(2))
    envelope = Envelope(physics, physics.actions_in(shield.action_space))
    edges = list(map(np.linspace, physics.low, physics.high, np.add(physics.cells, 1)))
    centres = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    blocks = envelope.bounds.reshape(-1, *physics.cells, 2, 2)
    for bounds, action in zip(blocks, shield.masked_actions, strict=True):
        for i, ends in enumerate(step(*np.meshgrid(*edges, indexing="ij"), np.ravel(action)[0])):
            corners = (
                np.array([ends[1:, 1:], ends[1:, :-1], ends[:-1, 1:], ends[:-1, :-1]]) - centres[i]
            )
            bounds[..., 0, i], bounds[..., 1, i] = corners.min(axis=0), -corners.max(axis=0)
    return InvariantSet.of(envelope, label_cells(physics)).certified.mean()


def at_random(shield):
    return shield.action_space.sample()


def regions():
    for make, step, steps in ((cart_pole, pole_step, 2_000), (pendulum, pendulum_step, 5_000)):
        env, physics = make()
        truth = true_share(first := Shield(env, prior=physics), step)
        print(
            f"{make.__name__}: the truth allows {truth:.1%}, and the prior "
            f"{first.safe_set.any(axis=2).mean():.1%}"
        )
        for policy in (at_random, Shield.suggest):
            shares = []
            for seed in range(5):
                play(shield := Shield(env, prior=physics), policy, steps, seed)
                shares.append(shield.safe_set.any(axis=2).mean() / truth)
            print(
                f"  {policy.__name__}, {steps:,} steps: {min(shares):.1%} to {max(shares):.1%}",
                flush=True,
            )


def adversary():
    """It pushes toward the fall, or for a while toward one side, whichever the shield allows."""
    rng = np.random.default_rng(0)

    def to_fall(shield):
        if rng.random() < 0.02:
            to_fall.way = rng.integers(3)
        angle, speed = shield.current_state
        up = to_fall.way if to_fall.way < 2 else angle + 0.2 * speed > 0
        if isinstance(shield.action_space, gym.spaces.Discrete):
            return 1 - int(up)
        return (shield.action_space.high if up else shield.action_space.low) * rng.uniform(0.5, 1.2)

    to_fall.way = 2
    for make in (cart_pole, pendulum, landing):
        counts = 0
        for seed, constants in enumerate(THIRDS):
            gusts = [("extreme", "down")[seed % 2]] if make is landing else []
            env, physics = make(*constants, *gusts)
            counts += play(Shield(env, prior=physics), to_fall, 250_000, seed)
        print(
            f"{make.__name__}: {counts[0]} violations in 10⁶ steps and {counts[1]:,} episodes",
            flush=True,
        )


def animation():
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    env, physics = cart_pole()
    shield, frames, done = Shield(env, prior=physics), [], 0
    play(shield, at_random, 0, seed=0)
    for steps in np.unique(np.geomspace(1, 2_000, 40).astype(int)).tolist():
        play(shield, at_random, steps - done)
        figure, done = shield.picture(steps=150), steps
        (axes,) = figure.axes
        axes.set_title(f"CartPole under a random learner, step {steps:,}: {axes.get_title()}")
        figure.set_dpi(90)
        (canvas := FigureCanvasAgg(figure)).draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[len(frames) // 2].quantize(128, Image.Quantize.FASTOCTREE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    file = Path(__file__).parent.parent / "images/cart-pole.gif"
    first.save(
        file, save_all=True, append_images=rest, duration=[220] * len(rest) + [2_000], loop=0
    )


if __name__ == "__main__":
    for figure in (regions, adversary, animation):
        if figure.__name__ in sys.argv[1:] or not sys.argv[1:]:
            figure()
