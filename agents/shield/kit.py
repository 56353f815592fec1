"""All that the shield needs to know about one kind of prior."""

from collections.abc import Iterator
from typing import Any, Protocol

import gymnasium as gym

from agents.certify.protocol import Certifier
from agents.common.options import Options
from agents.common.storage import Stored
from agents.pictures.regions import Region
from agents.planning.protocol import ShieldPlanner
from agents.shield.actions import Choices, Levers
from ase_gym.prior.violation import Violation


class Kit(Protocol):
    """A certifier, how to read the environment for it, and its planner.

    Attributes:
        steps_past_the_end: Whether the environment may be stepped on once an episode has ended.
        world: The environment, if it tells its own `state` and `last_transition`; or else None.
    """

    steps_past_the_end: bool
    world: Any

    @property
    def actions(self) -> Choices | Levers: ...

    @property
    def violation(self) -> Violation | None:
        """The prior's own way to tell a violation, if it has one."""

    @property
    def certifier(self) -> Certifier: ...

    @property
    def safe_set(self) -> Any: ...

    def read(self, obs: Any) -> Any:
        """Return the state, after a reset or a step."""

    def read_logged(self, obs: Any) -> Any:
        """Return the state that a recorded observation shows."""

    def make_guide(self, copies: int) -> ShieldPlanner: ...

    def region(self, episode: Any, x: int, y: int, coordinates: Any) -> Region:
        """Return the certified region for a picture. `episode` may be None."""

    def stored(self) -> Stored:
        """Return what a file needs, besides the certifier's part, to be read as this kind."""


class Absent(gym.Env[Any, Any]):
    """Stands where a prior's `state` would be given an environment that is not at hand."""

    def __init__(self, why: str) -> None:
        self._why = why

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"it asks for env.{name}, but {vars(self).get('_why')}")


RECORDED = Absent(
    "a dataset holds only observations. Let `state` use the observation alone, or make the "
    "(state, action, successor) yourself"
)


def wrappers_of(env: gym.Env[Any, Any]) -> Iterator[gym.Env[Any, Any]]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def resets_itself(env: gym.Env[Any, Any]) -> bool:
    return any(isinstance(wrapper, gym.wrappers.Autoreset) for wrapper in wrappers_of(env))


def own_settings(options: Options) -> Stored:
    """The kit's part of a file that only a shield can read."""
    settings = {"delta": options.delta, "on_contradiction": options.on_contradiction}
    return Stored({"agent": "shield", "options": settings}, {})
