"""Building a set-up, and the loop that each library's users write around it."""

from functools import partial

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from agents import Shield, VectorShield
from agents.sb3 import VecShield
from ase_gym import Rules
from tests.setups import wrappers
from tests.setups.worlds import WORLDS

COPIES = 3


def _inner_shield(env):
    """Its rules know of no danger but taking action 0, so it replaces that by any other."""
    if not isinstance(env.action_space, gym.spaces.Discrete):
        return env
    actions = range(env.action_space.n)
    told = {"state": lambda *_: 0, "possible": {a: [a] for a in actions}}
    rules = Rules(actions, lambda *_: 0, lambda _, effect, __: effect == 0, **told)
    return Shield(env, prior=rules, violation=lambda *_: False)


def _stacked(env, names, makers):
    for name in names:
        env = (_inner_shield if name == "Shield" else makers[name])(env)
    return env


def _copy(setup, copy):
    env = WORLDS[setup.world](copy)
    env = gym.wrappers.TimeLimit(env, env.limit)
    env = wrappers.SameSeed(env, setup.seed + copy) if setup.seeding == "wrapper" else env
    return _stacked(env, setup.each, wrappers.SINGLE)


class SingleLoop:
    """For each copy, `step` returns whether it ended and its info, or None if it was reset."""

    shield_class, makers, copies = Shield, wrappers.SINGLE, 1

    def __init__(self, setup, protect):
        """`protect(shield class, env)` puts the shield on, or leaves it off."""
        self.setup, self._resets, self.base = setup, 0, self._base(setup)
        try:
            self.shield = protect(self.shield_class, _stacked(self.base, setup.inside, self.makers))
            self.env = _stacked(self.shield, setup.outside, self.makers)
        except Exception:
            self.base.close()
            raise
        self._ended = np.zeros(self.copies, bool)

    def _base(self, setup):
        return _copy(setup, 0)

    def _next_seed(self):
        self._resets, seeding = self._resets + 1, self.setup.seeding
        if seeding == "new" or (self._resets == 1 and seeding in ("once", "shared")):
            return self.setup.seed + COPIES * self._resets
        return self.setup.seed if seeding == "same" else None

    @property
    def action_space(self):
        return self.env.action_space

    def reset(self):
        self._ended[:] = False
        self.env.reset(seed=self._next_seed())

    def reset_one(self):
        return ()

    def step(self, actions):
        *_, terminated, truncated, info = self.env.step(actions[0])
        was_reset, ended = self._ended[0], bool(terminated or truncated)
        # Under a time limit that lies outside `Autoreset`, an end is not followed by a reset.
        names = self.setup.names
        self._ended[0] = ended and "Autoreset" in names and "TimeLimit" not in self.setup.outside
        if ended and not self._ended[0]:
            self.reset()
        return [None if was_reset else (ended, info)]

    def call(self, name):
        return [getattr(self.base.unwrapped, name)()]


class GymnasiumLoop(SingleLoop):
    shield_class, makers, copies = VectorShield, wrappers.GYMNASIUM_VECTOR, COPIES

    def _base(self, setup):
        makers = [partial(_copy, setup, copy) for copy in range(COPIES)]
        if setup.workers == "none":
            return SyncVectorEnv(makers, autoreset_mode=setup.mode)
        shared = setup.workers == "shared memory"
        return AsyncVectorEnv(makers, shared, context="fork", autoreset_mode=setup.mode)

    @property
    def action_space(self):
        return self.env.single_action_space

    def reset(self):
        seed, self._ended = self._next_seed(), np.zeros(COPIES, bool)
        self.env.reset(seed=[seed] * COPIES if self.setup.seeding == "shared" else seed)

    def _reset_some(self, chosen):
        self._ended = self._ended & ~chosen
        self.env.reset(options={"reset_mask": chosen.copy()})

    def reset_one(self):
        self._reset_some(np.arange(COPIES) == 1)
        return [1]

    def step(self, actions):
        *_, terminated, truncated, info = self.env.step(np.array(actions))
        ended, was_reset, found = terminated | truncated, self._ended, []
        for copy in range(COPIES):
            told = [part for part in (info, info.get("final_info", {})) if "_episode" in part]
            lengths = [part["episode"]["l"][copy] for part in told if part["_episode"][copy]]
            own = {"episode": {"l": lengths[0]}} if lengths else {}
            found.append(None if was_reset[copy] else (ended[copy], own))
        self._ended = ended & (self.setup.mode == "NextStep")
        if self.setup.mode == "Disabled" and ended.any():
            self._reset_some(ended)
        return found

    def call(self, name):
        return (self.base if name == "new_records" else self.shield).call(name)


class SB3Loop(SingleLoop):
    shield_class, makers, copies = VecShield, wrappers.SB3_VECTOR, COPIES

    def _base(self, setup):
        makers = [partial(_copy, setup, copy) for copy in range(COPIES)]
        return DummyVecEnv(makers) if setup.workers == "none" else SubprocVecEnv(makers, "fork")

    def reset(self):
        if (seed := self._next_seed()) is not None:
            self.env.seed(seed)
        self.env.reset()

    def step(self, actions):
        *_, ended, infos = self.env.step(np.array(actions))
        return list(zip(ended, infos, strict=True))

    def call(self, name):
        return (self.base if name == "new_records" else self.shield).env_method(name)


LOOPS = {"Shield": SingleLoop, "VectorShield": GymnasiumLoop, "VecShield": SB3Loop}
