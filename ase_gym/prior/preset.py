"""What a prior that was written for one bare environment knows about that environment."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeVar

from ase_gym.prior.violation import StepResult

Settings = dict[str, Any]
P = TypeVar("P")

# With another value in one of these, a prior is its user's own account of the dynamics.
_DYNAMICS = (
    "effects",
    "possible",
    "tau",
    "slopes",
    "action_slopes",
    "anchors",
    "noise",
    "constants",
    "disturbances",
    "inputs",
    "delay",
)
_FUNCTIONS = ("move", "kind", "step", "probabilities")


def _shown(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


class Fault(NamedTuple):
    """A setting that a preset misses. One `of_probabilities` bears only on a risk bound."""

    text: str
    of_probabilities: bool


class Preset:
    """What a prior knows of the bare environment that it was made for.

    It goes with the prior as `prior.preset`, and outlasts `dataclasses.replace`.

    Attributes:
        limits: The settings that move the danger, and leave the dynamics as they are.
        probabilities: Those that change how likely each effect is, and not which can happen.
        action_wrappers: The base classes of those that the prior allows for.
        reads_reward: Whether only the bare environment's reward tells of harm.
        generator: The attribute of the environment that its steps draw from.
    """

    limits: ClassVar[tuple[str, ...]] = ()
    probabilities: ClassVar[tuple[str, ...]] = ()
    action_wrappers: ClassVar[tuple[str, ...]] = ()
    reads_reward: ClassVar[bool] = False
    generator: ClassVar[str] = "np_random"

    def __init__(self, prior: Any, env: Any) -> None:
        self.prior = prior
        self._made_for = self.settings(env)

    @classmethod
    def attach(cls, prior: P, env: Any) -> P:
        return replace(prior, preset=cls(prior, env))  # type: ignore[type-var]

    def settings(self, env: Any) -> Settings:
        """Return all of the environment's settings that bear on the prior, as plain values."""
        raise NotImplementedError

    def source(self, env: Any) -> Any:
        """Return what `settings` is worked out from, if that is quicker to compare."""
        return self.settings(env)

    def covers(self, prior: Any, settings: Settings) -> bool:
        """Whether `prior`, which has this preset's dynamics, is true under these settings."""
        return True

    def violated(self, world: Any, step: StepResult) -> bool:
        """Whether a step of the unwrapped environment, which has just been taken, did harm."""
        return bool(self.prior.violation(*step))

    def describes(self, prior: Any) -> bool:
        """Whether `prior` still has the dynamics that this preset gave it."""
        ours = self.prior.fingerprint()
        theirs = prior.fingerprint()
        return all(ours.get(name) == theirs.get(name) for name in _DYNAMICS) and all(
            getattr(prior, name, None) == getattr(self.prior, name, None) for name in _FUNCTIONS
        )

    def faults(self, prior: Any, now: Settings, before: dict[str, str]) -> Iterator[Fault]:
        """Hold the settings `now` against the prior, and against the `dynamics` seen `before`."""
        if not self.covers(prior, now):
            names = [name for name in now if now[name] != self._made_for[name]] or list(now)
            shown = ", ".join(f"{name} = {_shown(repr(now[name]))}" for name in names)
            yield Fault(
                f"The preset does not cover the environment's {shown}; make the preset from the "
                "environment as it will run, or write a prior of your own",
                False,
            )
        for name, value in self.dynamics(now).items():
            if before.get(name, value) != value:
                yield Fault(
                    f"The environment has {name} = {_shown(value)}, and at another time or in "
                    f"another copy {_shown(before[name])}, so samples from one setting say nothing "
                    "about the other; give each its own shield",
                    name in self.probabilities,
                )

    def dynamics(self, settings: Settings) -> dict[str, str]:
        """Return the settings that all samples must share, as a file can hold them."""
        return {name: repr(value) for name, value in settings.items() if name not in self.limits}
