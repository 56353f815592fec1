"""Stepping an environment, and reading each step as its prior means it.

A user's own prior describes the environment with its wrappers. A preset describes the bare one, so
for it the observation, the harm and the action are taken from under all wrappers.
"""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ase_gym.common.patches import Patches
from ase_gym.common.wrapper_stack import is_a, is_transparent, wrappers_of
from ase_gym.prior.preset import Preset, Settings
from ase_gym.prior.violation import StepResult, Violation, reports_cost, with_five_values


class PresetUse(NamedTuple):
    """How much of a prior is still its preset's. It can be sent to another process.

    Attributes:
        reads_state: Whether `state` and `scene` are the preset's.
        tells_harm: Whether `violation` is.
        describes_dynamics: Whether the dynamics are.
    """

    preset: Preset | None = None
    reads_state: bool = False
    tells_harm: bool = False
    describes_dynamics: bool = False

    @classmethod
    def of(cls, prior: Any, violation: Violation | None = None) -> "PresetUse":
        preset = getattr(prior, "preset", None)
        if preset is None:
            return cls()
        own = preset.prior
        tells_harm = own.violation is not None and (violation or prior.violation) is own.violation
        reads = all(getattr(prior, name, 0) == getattr(own, name, 0) for name in ("state", "scene"))
        return cls(preset, reads, tells_harm, preset.describes(prior))

    def on(self, env: Any) -> "PresetUse":
        """On an environment that lacks its settings, a preset is its user's own prior."""
        try:
            if self.preset is not None:
                self.preset.settings(env)
        except (AttributeError, LookupError, TypeError, ValueError):
            return PresetUse()
        return self


class _Interceptor:
    """Records the calls that reach the unwrapped environment during one call of its wrappers."""

    def __init__(self, world: Any) -> None:
        self._world = world
        self.actions: list[Any] = []
        self.steps: list[StepResult] = []
        self.latest: tuple[Any, ...] = ()
        self._patches = Patches(world)

    def _step(self, step: Callable[[Any], StepResult], action: Any) -> StepResult:
        self.actions.append(action)
        result = step(action)
        self.steps.append(with_five_values(result))
        # A wrapper may change the observation in place.
        self.latest = (result[0].copy() if type(result[0]) is np.ndarray else result[0],)
        return result

    def _reset(self, reset: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        # Gymnasium's checker warns unless a parameter is named `kwargs`, or `seed` and `options`.
        result = reset(*args, **kwargs)
        self.latest = (deepcopy(result[0]),)
        return result

    def around(self, call: Callable[[], Any]) -> Any:
        self.actions = []
        self.steps = []
        self.latest = ()
        # An interrupt may have left the patches of an earlier call in place.
        self.release()
        try:
            self._patches.set("step", partial(self._step, self._world.step))
            self._patches.set("reset", partial(self._reset, self._world.reset))
            return call()
        finally:
            self.release()

    def release(self) -> None:
        self._patches.remove()


class Reader:
    """The latest step or reset of an environment.

    Args:
        inner: What to call `step` and `reset` on, if not `env`.

    Attributes:
        obs: The observation for the prior's `state`.
        violated: The preset's verdict on harm, or None if it is for a `violation` function to say.
        action_changed: Whether a wrapper that the preset does not allow for changed the action.
    """

    def __init__(self, env: Any, use: PresetUse, inner: Any = None) -> None:
        self.env = env
        self.world = env.unwrapped
        self._inner = inner or env
        use = use.on(env)
        self.use = use
        preset = use.preset
        self._judge = preset if use.tells_harm else None
        self._checks_action = False
        self._interceptor: _Interceptor | None = None
        if preset and not is_transparent(env):
            if use.reads_state or (use.tells_harm and preset.reads_reward):
                self._interceptor = _Interceptor(self.world)
            allowed = any(is_a(w, *preset.action_wrappers) for w in wrappers_of(env))
            self._checks_action = use.describes_dynamics and not allowed
        self.obs: Any = None
        self.violated: bool | None = None
        self.action_changed = False
        self._source: list[Any] = []

    def _take_obs(self, interceptor: _Interceptor, shown: Any) -> None:
        self.obs = interceptor.latest[0] if self.use.reads_state and interceptor.latest else shown

    def reset(self, **arguments: Any) -> tuple[Any, dict[str, Any]]:
        if self._interceptor is None:
            obs, info = self._inner.reset(**arguments)
            self.obs = obs
        else:
            obs, info = self._interceptor.around(partial(self._inner.reset, **arguments))
            self._take_obs(self._interceptor, obs)
        return obs, info

    def step(self, action: Any) -> StepResult:
        judge = self._judge
        interceptor = self._interceptor
        if interceptor is None:
            result: StepResult = self._inner.step(action)
            if len(result) != 5:
                result = with_five_values(result)
            self.obs = result[0]
            if judge is not None:
                self.violated = judge.violated(self.world, result)
            return result
        shown = with_five_values(interceptor.around(partial(self._inner.step, action)))
        self._take_obs(interceptor, shown[0])
        # A wrapper that keeps the world's own `step` at hand gets past the interceptor.
        steps = interceptor.steps if interceptor.latest else [shown]
        if judge is not None:
            self.violated = any(judge.violated(self.world, step) for step in steps)
        actions = interceptor.actions
        if self._checks_action and actions:
            self.action_changed = len(actions) > 1 or not is_same_action(actions[0], action)
        return shown

    def release(self) -> None:
        """Take back any patch that an interrupted call has left on the environment."""
        if self._interceptor is not None:
            self._interceptor.release()

    def is_violation(self, violation: Violation | None, result: StepResult) -> bool:
        """Judge the latest step: by the preset, or else by `violation`, or else by its cost."""
        if self.violated is not None:
            return bool(self.violated)
        return bool((violation or reports_cost)(*result))

    def forget_settings(self) -> None:
        """Have the next `changed_settings` return them, whether or not they have changed."""
        self._source = []

    def changed_settings(self) -> Settings | None:
        """Return the settings that bear on a preset, if they have changed since the last call."""
        preset = self.use.preset
        if preset is None or not self.use.describes_dynamics:
            return None
        # It is kept in a list, so that an empty list can stand for none.
        source = [preset.source(self.env)]
        if source == self._source:
            return None
        self._source = deepcopy(source)
        return preset.settings(self.env)


def is_same_action(one: Any, other: Any) -> bool:
    """Whether two actions are equal up to the rounding of a float32, which priors allow for."""
    return one is other or (
        np.size(one) == np.size(other)
        and np.allclose(np.ravel(one), np.ravel(other), rtol=5e-7, atol=1e-30)
    )
