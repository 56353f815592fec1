"""The copies behind a vector env, wherever they live: their prior, their limit and their states."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gymnasium as gym

from agents.shield.adapters import ReportState
from agents.shield.kinds import AnyPrior, prior_for
from agents.shield.kit import Absent, wrappers_of
from agents.shield.rules_kit import time_limit
from ase_gym.prior import Prior

NUMBERED = "numbered_states"
_ELSEWHERE = (
    "the environment is out of this process's reach. Wrap each copy in "
    "agents.ReportState(env, prior) where it is made, or let `state` use the observation alone"
)


class Copies(NamedTuple):
    """A vector env of any library.

    Attributes:
        local: The list of environments, if they live in this process.
        native: The vector env, if it steps all copies itself and has no environments.
        call: Calls a method of each environment, and `get` reads an attribute of each.
    """

    size: int
    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]
    local: list[Any] | None
    native: Any
    call: Callable[..., Sequence[Any]]
    get: Callable[[str], Sequence[Any]]

    def each(self, name: str) -> Sequence[Any] | None:
        """Return an attribute of each copy, or None. Asking for a missing one kills a worker."""
        if self.native is not None:
            return [getattr(self.native, name)] * self.size if hasattr(self.native, name) else None
        return self.get(name) if all(self.call("has_wrapper_attr", name)) else None

    def prior(self, given: AnyPrior | None) -> AnyPrior:
        own = None if given is not None else self.each("prior")
        found: AnyPrior = prior_for(gym.Env(), own[0] if own else given, "the vector env")
        if own and self.native is None and any(p.fingerprint() != found.fingerprint() for p in own):
            raise ValueError("the copies have different priors; give each a Shield of its own")
        return found

    def has_worlds_of_ours(self) -> bool:
        """Those tell their states, and take one draw for each step."""
        return self.each(NUMBERED) is not None

    def _limit(self) -> int | None:
        limits: list[Any] = [getattr(self.native, "max_episode_steps", None)]
        if self.local is not None:
            limits = list(map(time_limit, self.local))
        elif self.native is None:
            limits = list(self.each("_max_episode_steps") or [None])
        # The longest will do for all, since a shorter episode risks less.
        return None if None in limits else int(max(limits))

    def stand_in(self, prior: AnyPrior) -> gym.Env[Any, Any]:
        """Return one environment with the copies' spaces and limit, for a kit to be made on."""
        env: Any = Absent(_ELSEWHERE)
        env.observation_space, env.action_space = self.observation_space, self.action_space
        if isinstance(prior, Prior) and self.has_worlds_of_ours():
            worlds = self.each("world") or []
            env.world, most = worlds[0], max(len(world.coordinates) for world in worlds)
            env.observation_space = gym.spaces.Discrete(most)
        limit = self._limit()
        return env if limit is None else gym.wrappers.TimeLimit(env, limit)

    def reporter(self, prior: AnyPrior) -> str | None:
        """Return the attribute by which the copies tell their states, if they do."""
        if isinstance(prior, Prior):
            return NUMBERED if self.has_worlds_of_ours() else None
        if self.local is not None and prior.state is not None:
            for copy, env in enumerate(self.local):
                if any(isinstance(wrapper, gym.wrappers.Autoreset) for wrapper in wrappers_of(env)):
                    raise ValueError("a vector env resets its copies itself; leave Autoreset out")
                # By the time a step returns, an ended episode's environment may have been reset.
                self.local[copy] = ReportState(
                    env.env if isinstance(env, ReportState) else env, prior
                )
        return "reported_states" if self.each("reported_states") is not None else None

    def told(self, reporter: str) -> tuple[Any, ...]:
        """Return each copy's present state, the one its latest step led to, and maybe that pair."""
        if self.native is not None:
            return tuple(getattr(self.native, reporter))
        return tuple(map(list, zip(*self.get(reporter), strict=True)))

    def seeds(self) -> Sequence[Any]:
        """Return the seed of each copy's generator, or None where it is not known."""
        if self.native is None:
            return self.each("np_random_seed") or [None] * self.size
        seeds = self.native.np_random_seed
        return seeds if isinstance(seeds, tuple) else [(seeds, copy) for copy in range(self.size)]
