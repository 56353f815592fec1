"""Holding a shield's promises against the truth of a random plant."""

import warnings

import numpy as np

from agents import NoPlanWarning, SafetyFilter

STEPS = 150
# An endless plan is followed alone for so many steps.
LONG_RUN = 1_500


def follow_alone(episode, world):
    """Run the plan that an episode holds to its end, with no shield, in a copy of the world."""
    plan, state = episode.verdicts.held
    world = world.copy()
    periodic = episode.search.model.equations.periodic
    steps = min(plan.length - plan.step, episode.now.steps_left or np.inf)
    for number in range(int(steps if plan.expires else min(steps, LONG_RUN))):
        action = episode.search.next_action(state, plan)
        assert world.step(np.float32(action)), f"the held plan fails after {number} steps"
        plan = plan.later()
        reading = world.reading()
        for i, period in periodic.items():
            reading[i] += period * round((state[i] - reading[i]) / period)
        state = reading


def run_episode(plant, safety, world):
    """Push one way for a while, and then another. Return whether the guarantee has lasted."""
    rng = plant.rng
    said = safety.guarantee
    for number in range(STEPS):
        if number % 50 == 0:
            proposal = rng.choice([-1, 1, 1, 0.3], plant.space.shape)
            world.turn()
        decision = safety.filter(proposal)
        assert decision.certified and not decision.stop
        assert world.step(decision.action), f"a violation in step {number}"
        safety.observe(world.reading(), env=world)
        if safety.guarantee is None:
            assert "ever" not in said and "has reached the horizon" in safety.contradictions[0]
            return False
        if number in (49, STEPS - 1):
            follow_alone(safety._gate.episode, world)
        if number % 40 == 0:
            safety.update()
    return True


def starts_and_stays_safe(plant):
    """Return whether a plant's start is certified. If so, no promise about it may be false."""
    seed = plant.seed
    safety = SafetyFilter(plant.prior, plant.space, plant.time_limit, realtime=seed % 5 == 0)
    for episode in range(2):
        world = plant.start()
        try:
            safety.reset(world.reading(), env=world)
        except ValueError as error:
            print(f"seed {seed}, {plant.name}: {error}")
            return False
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NoPlanWarning)
                if not run_episode(plant, safety, world):
                    break
        except AssertionError as error:
            error.add_note(f"seed {seed}, {plant.name}, episode {episode}: {safety.contradictions}")
            raise
    return True
