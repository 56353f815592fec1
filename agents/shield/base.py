"""What every shield offers, whether it wraps one environment or many."""

import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from agents.certify.history import StepHistory
from agents.common import storage
from agents.common.options import Options
from agents.shield import inspection
from agents.shield.adapters.base import PriorAdapter
from agents.shield.core import Settings, ShieldCore
from agents.shield.front_end import FrontEnd, saved_options
from ase_gym.prior.kinds import AnyPrior, PriorSource
from ase_gym.prior.violation import Violation

Result = TypeVar("Result")
NEEDS_RESET = "call reset() before step(), suggest() or action_masks()"


class ShieldBase(FrontEnd):
    """A front end that wraps environments, and so sees their wrappers and their seeds."""

    practice: bool
    _always_resumes: ClassVar[bool] = False
    # The seed of a reset that is under way, or that was interrupted.
    _unfinished_seed: Any = None

    @classmethod
    @abstractmethod
    def _prior_for(cls, env: Any, prior: PriorSource | None) -> AnyPrior:
        """Return the prior that was given, or else the environment's own."""

    def _resume(self) -> None:
        """Go on with the running episode after a file has been loaded, if that is possible."""

    def _with_seed(self, seed: Any, reset: Callable[[Any], Result]) -> Result:
        """Return `reset(seed)`.

        An interrupted reset may have seeded the world without the shield's knowledge. So the next
        reset uses that seed again, unless it is given another.
        """
        if seed is not None:
            self._unfinished_seed = seed
        try:
            result = reset(self._unfinished_seed)
        except Exception:
            self._unfinished_seed = None
            raise
        self._unfinished_seed = None
        return result

    def _build(
        self,
        adapter: PriorAdapter,
        priors: Sequence[AnyPrior],
        settings: Settings,
        stacks: Sequence[inspection.Stack],
        history: type[StepHistory] = StepHistory,
    ) -> None:
        """Make the core, and inspect the wrappers of each copy."""
        self.practice = settings.practice
        is_seen_through = adapter.is_tabular and adapter.spaces.world is not None
        hint = ""
        if not is_seen_through:
            # A preset that reads the state does so from under the wrappers.
            read_through = [stack for stack in stacks if not stack.use.reads_state]
            hint = inspection.suspects([layer for stack in read_through for layer in stack.layers])
        self._set_core(ShieldCore(adapter, priors, settings, history, hint))
        self._spent_seeds: frozenset[Any] = frozenset()
        # A callback of SB3 reads this from under other wrappers, which may have their own space.
        self._shielded_space = adapter.spaces.action
        for stack in stacks:
            for fault in inspection.faults(stack, adapter):
                self._core.withdraw(fault)

    def _unspent(self, seed: Any, copies: int = 1) -> Any:
        """Return `seed`, or one in its place if the run that is being resumed has used it.

        Many copies take the seeds that follow it too.
        """
        while isinstance(seed, int) and self._spent_seeds.intersection(range(seed, seed + copies)):
            (derived,) = np.random.SeedSequence(seed, spawn_key=(3,)).generate_state(1)
            seed = int(derived) // 2
        return seed

    @property
    def penalty(self) -> float:
        """What is taken from the reward of a step whose action was replaced."""
        return self._core.settings.penalty

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        env: Any,
        prior: PriorSource | None = None,
        *,
        practice: bool | None = None,
        risk: float | None = None,
        penalty: float | None = None,
        violation: Violation | None = None,
    ) -> Self:
        """Wrap an environment in a shield that is made from a saved shield, filter or `path-ase`.

        Args:
            path: The file that `save` wrote.
            env: The environment to wrap.
            prior: The prior that the file was saved with. Functions cannot be stored, so give it
                again.
            practice: As in the constructor. The default is the saved value.
            risk: As in the constructor. The default is the saved value.
            penalty: As in the constructor. The default is the saved value.
            violation: As in the constructor. Give it again if you gave it before.

        Returns:
            A shield that knows all that the saved one knew.

        Raises:
            ValueError: If the file is damaged, has a newer format, or was saved with another prior.
        """
        stored = storage.read(path, cls._prior_for(env, prior))
        options = saved_options(path, stored)
        with storage.loading(path):
            saved = stored.header.get("shield", {})
            settings = {
                "practice": bool(saved.get("practice")) if practice is None else practice,
                "risk": float(saved.get("risk", 0)) if risk is None else risk,
                "penalty": float(saved.get("penalty", 0)) if penalty is None else penalty,
                "on_contradiction": options.on_contradiction,
            }
        make: Any = cls
        shield: Self = make(env, options.delta, prior=prior, violation=violation, **settings)
        with storage.loading(path):
            cls._restore(shield, stored, options)
        return shield

    def _restore(self, stored: storage.Stored, options: Options) -> None:
        super()._restore(stored, options)
        if self._always_resumes or stored.header.get("shield", {}).get("checkpoint"):
            self._spent_seeds = self._core.draws.seeds
        self._resume()
        self._core.reporter.report()
