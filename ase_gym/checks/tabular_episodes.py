"""Testing what a prior says of episodes: their start, their ends, their rewards and their harm."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from ase_gym.checks import tabular_probe
from ase_gym.checks.findings import NO_COST, Extent, Finding
from ase_gym.checks.tabular_probe import Steps, Walk
from ase_gym.common.arrays import Floats, Mask
from ase_gym.engine import truth
from ase_gym.engine.model import World
from ase_gym.prior.violation import Violation


def _name(world: World, steps: Steps, at: np.integer[Any]) -> str:
    return f"{world.name(steps.pairs[at])} to {world.decode(steps.successors[at])}"


def _within_an_episode(world: World, steps: Steps) -> Steps:
    """Keep the steps that an episode can come to."""
    prior = world.prior
    states = steps.pairs // prior.n_actions
    onward = ~steps.ends & ~prior.terminal[steps.successors]
    home = np.arange(prior.n_states) == prior.start
    return steps.where(truth.reachable(states[onward], steps.successors[onward], home)[states])


def _declared(world: World, steps: Steps) -> Mask:
    prior = world.prior
    return np.asarray(prior.danger.ravel()[steps.pairs] | prior.doomed[steps.successors])


def _expected_rewards(world: World, steps: Steps) -> Floats:
    return np.asarray(world.prior.rewards.ravel()[steps.pairs] + world.pay()[0][steps.successors])


def _wrong_starts(world: World, starts: list[int]) -> Iterator[str]:
    for state in starts:
        if state != world.prior.start:
            yield f"one begins at {world.decode(state)}, not {world.decode(world.prior.start)}"


def _wrong_ends(world: World, steps: Steps, marks_ends: bool) -> Iterator[str]:
    prior, harmless = world.prior, ~_declared(world, steps)
    for at in np.flatnonzero(harmless & steps.ends & ~prior.terminal[steps.successors]):
        yield f"{_name(world, steps, at)} ends one, but the prior does not call that state terminal"
    for at in np.flatnonzero(harmless & marks_ends & ~steps.ends & prior.goal[steps.successors]):
        yield f"{_name(world, steps, at)} ends none, but the prior calls that state a goal"


def _undeclared(world: World, steps: Steps) -> Iterator[str]:
    for at in np.flatnonzero(steps.violations & ~_declared(world, steps)):
        yield f"{_name(world, steps, at)} is a violation, but the prior calls it harmless"


def _misplaced_danger(world: World, steps: Steps) -> Iterator[str]:
    """A table may show a fall as a dear step back to the start, and never the place of the fall."""
    prior, declared = world.prior, _declared(world, steps)
    unreached = np.array(prior.danger.any(axis=1))
    unreached[steps.pairs // prior.n_actions] = unreached[steps.successors] = False
    if not unreached.any():
        return
    punished = ~declared & (steps.rewards < min(0.0, float(np.median(steps.rewards))))
    expected = _expected_rewards(world, steps)
    suspect = punished & (steps.rewards < expected) & ~np.isclose(steps.rewards, expected)
    sent_home = steps.successors[punished] == prior.start
    from_afar = steps.pairs[punished] // prior.n_actions != prior.start
    if not declared.any() and sent_home.all() and from_afar.any():
        suspect = punished
    for at in np.flatnonzero(suspect):
        yield (
            f"no step reaches {world.decode(int(unreached.argmax()))}, which the prior calls "
            f"dangerous, while {_name(world, steps, at)} pays {steps.rewards[at]:g} and is called "
            "harmless; if that is the fall, put the danger on the pair or the transition"
        )


def _wrong_rewards(world: World, steps: Steps) -> Iterator[str]:
    expected = _expected_rewards(world, steps)
    wrong = ~np.isclose(steps.rewards, expected) & ~np.isnan(steps.rewards)
    for at in np.flatnonzero(wrong & ~_declared(world, steps)):
        yield (
            f"{_name(world, steps, at)} pays {steps.rewards[at]:g}, not {expected[at]:g}; "
            "agents plan for the prior's rewards, and safety does not rest on them"
        )


def _unlisted(world: World, steps: Steps) -> Iterator[str]:
    successors = world.model.successors.reshape(world.prior.danger.size, -1)[steps.pairs]
    for at in np.flatnonzero((successors != steps.successors[:, None]).all(axis=1)):
        yield f"{_name(world, steps, at)} happened, but the table gives it no chance"


def _starts(env: gym.Env[Any, Any], world: World, walk: Walk) -> Finding:
    name = "episodes begin at the start"
    chances = getattr(env.unwrapped, "initial_state_distrib", None)
    if np.shape(chances) == (world.prior.n_states,):  # type: ignore[arg-type]
        listed = np.flatnonzero(chances).tolist()  # type: ignore[arg-type]
        return Finding.first(name, _wrong_starts(world, walk.starts + listed))
    if not walk.starts:
        return Finding(name, True, "", "not seen", walk.trouble)
    scope = f"{len(walk.starts)} resets"
    return Finding.first(name, _wrong_starts(world, walk.starts), "sampled", scope)


def check_episodes(
    env: gym.Env[Any, Any], world: World, violation: Violation | None
) -> Iterator[Finding]:
    """Read what the table shows, and step a copy for the rest."""
    steps = _within_an_episode(world, tabular_probe.listed_steps(env, world))
    # Many tables leave `terminated` out. That is harmless only if nothing is dangerous.
    marks_ends = bool(steps.ends.any() or world.prior.danger.any())
    costs: tuple[Extent, str] = ("in full", "")
    if violation is None and tabular_probe.is_just_its_table(env):
        start = env.get_wrapper_attr("prior").start
        yield Finding.first("episodes begin at the start", _wrong_starts(world, [start]))
    else:
        walk = tabular_probe.walk(env, world, violation)
        yield _starts(env, world, walk)
        walked: tuple[Extent, str] = ("not seen", walk.trouble)
        if walk.length:
            scope = f"{walk.length:,} steps" + (walk.trouble and f", and then {walk.trouble}")
            walked, marks_ends = ("sampled", scope), True
        yield Finding.first("`step` follows the table", _unlisted(world, walk.steps), *walked)
        costs = walked
        if walk.length and not walk.has_cost:
            costs = ("not seen", NO_COST)
        steps = steps.joined(walk.steps)
    ends = Finding.first(
        "episodes end at the terminal states", _wrong_ends(world, steps, marks_ends)
    )
    if not marks_ends and world.prior.goal.any():
        ends = replace(ends, extent="not seen", scope="the table marks no ending")
    yield ends
    yield Finding.first("every violation is declared", _undeclared(world, steps), *costs)
    yield Finding.first("the declared danger is where the harm is", _misplaced_danger(world, steps))
    rewards = Finding.first("the rewards are the environment's", _wrong_rewards(world, steps))
    if np.isnan(steps.rewards).all():
        rewards = replace(rewards, extent="not seen", scope="the table lists none")
    yield replace(rewards, passed=True)
