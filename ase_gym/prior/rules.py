"""A prior for those who know what could happen in a step, but not which action causes what."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import islice
from typing import Any

from ase_gym.common import limits, validate
from ase_gym.common.hashing import Names, hashable, require_hashable
from ase_gym.common.legible import brief
from ase_gym.common.suggest import hint
from ase_gym.prior.constraint import Constraint
from ase_gym.prior.preset import Preset
from ase_gym.prior.probabilities import Given, checked_probabilities
from ase_gym.prior.violation import Violation, checked

# These say what an effect means for the episode. A search numbers its states from 0, so it can keep
# DANGER and GOAL in the same table as the successors.
ONWARD = 0
DANGER = -1
GOAL = -2

_FORMS = {
    "move": "(state, effect) -> successor",
    "danger": "(state, effect, successor) -> bool",
    "goal": "(state, effect, successor) -> bool",
    "state": "(obs, env) -> state",
    "kind": "(state, action) -> kind",
    "stop": "(state) -> bool",
}
Chances = Mapping[Any, float | tuple[float, float]]


def _failure(name: str, error: Exception, *arguments: Any) -> ValueError:
    return ValueError(
        f"the rules' {name}({', '.join(map(brief, arguments))}) raised {type(error).__name__}: "
        f"{error}. It must be a function {_FORMS[name]} that answers for every state that can be "
        "reached without danger, even one at the edge of the map"
    )


@dataclass(frozen=True, eq=False, repr=False)
class Rules:
    """A prior that lists what could happen in a step, without saying how likely it is.

    A shield learns which action has which effect, and how often. The state must hold all that
    matters, the map included, and the functions must depend only on their arguments.

    Args:
        effects: Everything that can happen in a step, as any hashable values.
        move: `move(state, effect)` returns the state that an effect leads to.
        danger: `danger(state, effect, successor)` says whether that step is dangerous.
        goal: A function of the same form, for a harmless end of the episode. `suggest` heads for
            it.
        state: `state(obs, env)` returns the state as any hashable value, where `env` is unwrapped.
            By default it is the observation, with arrays turned into tuples.
        kind: `kind(state, action)` groups the steps that have the same probabilities. By default
            the kind is the action.
        possible: A dict `{kind: effects}` of what is known beforehand. A kind that is left out may
            have any effect.
        tau: τ. The probability of each effect is either 0 or at least this. Without it, no effect
            is ever ruled out.
        stop: `stop(state)` says whether the shield may end the episode there without harm.
        probabilities: A dict `{kind: {effect: chance}}`, or a function of the kind that may return
            None. Such a kind is not learned. A chance may be a range `(least, most)`, within which
            an opponent may choose at every step.
        constraints: A dict `{name: Constraint}`. To break one counts as a dangerous step.
        max_states: The most states that a search finds, each counted once for each of its memories.
            Any further states count as dangerous.
        violation: The default `violation` of a shield and of `check`, for an environment that
            reports no `info["cost"]`.
        preset: A preset sets this, to say that its prior describes the environment without its
            wrappers. Leave it out.

    Raises:
        ValueError: If an argument is malformed, or names an effect that is not listed.

    Examples:
        >>> import gymnasium as gym
        >>> from agents import SafetyFilter
        >>> ledge = Rules(
        ...     effects=[-1, 0, 1],
        ...     move=lambda place, step: min(place + step, 5),
        ...     danger=lambda place, step, successor: successor < 0,
        ...     possible={0: [0]},
        ...     tau=0.2,
        ... )
        >>> safety = SafetyFilter(ledge, gym.spaces.Discrete(3))
        >>> safety.reset(0)
        >>> safety.action_masks().tolist()
        [True, False, False]
    """

    effects: Sequence[Any]
    move: Callable[[Any, Any], Any]
    danger: Callable[[Any, Any, Any], Any]
    goal: Callable[[Any, Any, Any], Any] | None = None
    state: Callable[[Any, Any], Any] | None = None
    kind: Callable[[Any, Any], Any] | None = None
    possible: Mapping[Any, Iterable[Any]] | None = None
    tau: float | None = None
    stop: Callable[[Any], Any] | None = None
    _: KW_ONLY
    probabilities: Mapping[Any, Chances] | Callable[[Any], Chances | None] | None = None
    constraints: Mapping[str, Constraint] | None = None
    violation: Violation | None = None
    max_states: int = 200_000
    preset: Preset | None = None

    def __post_init__(self) -> None:
        for name, form in _FORMS.items():
            function = getattr(self, name)
            if not callable(function) and (function is not None or name in ("move", "danger")):
                raise ValueError(f"{name} must be a function {form}, not {brief(function)}")
        checked(self.violation)
        validate.count("max_states", self.max_states)
        if self.tau is not None:
            vars(self)["tau"] = validate.number("tau", self.tau, 0, 1, "(]")
        vars(self)["effects"] = self._checked_effects()
        if self.possible is not None and not isinstance(self.possible, Mapping):
            raise ValueError(
                f"possible must be a dict {{kind: effects}}, not {brief(self.possible)}"
            )
        given = (self.possible or {}).items()
        vars(self)["possible"] = {kind: self._checked_possible(kind, some) for kind, some in given}
        vars(self)["_numbers"] = {effect: number for number, effect in enumerate(self.effects)}
        self._check_probabilities()
        self._check_constraints()

    def _check_probabilities(self) -> None:
        table = self.probabilities
        given = {}
        if isinstance(table, Mapping):
            given = {kind: self._checked_chances(kind, row) for kind, row in table.items()}
        elif not (table is None or callable(table)):
            raise ValueError(
                "probabilities must be a dict {kind: {effect: chance}} or a function of the kind, "
                f"not {brief(table)}"
            )
        vars(self)["_given"] = {kind: row for kind, row in given.items() if row}

    def _checked_chances(self, kind: Hashable, chances: Any) -> Given | None:
        if chances is None:
            return None
        place = f"probabilities[{brief(kind)}]"
        return checked_probabilities(place, chances, self.effects, vars(self)["_numbers"])

    def _check_constraints(self) -> None:
        constraints = {} if self.constraints is None else self.constraints
        if not isinstance(constraints, Mapping):
            raise ValueError(
                f"constraints must be a dict {{name: Constraint}}, not {brief(constraints)}"
            )
        for name, constraint in constraints.items():
            if not (isinstance(name, str) and isinstance(constraint, Constraint)):
                raise ValueError(
                    f"constraints[{name!r}] must be a Constraint, under a name that is a string, "
                    f"not {brief(constraint)}"
                )
        vars(self)["constraints"] = dict(constraints)

    def _checked_effects(self) -> Any:
        effects: Any = self.effects
        if isinstance(effects, str) or not isinstance(effects, Iterable):
            raise ValueError(f"effects must be a list of all that can happen, not {brief(effects)}")
        if isinstance(effects, set | frozenset):
            # Saved knowledge goes by their order, which a set does not keep between processes.
            effects = sorted(effects, key=Names())
        effects = tuple(map(hashable, islice(effects, limits.EFFECTS + 1)))
        if len(effects) > limits.EFFECTS:
            raise ValueError(f"there are too many effects; the limit is {limits.EFFECTS:,}")
        require_hashable(effects, "effects is")
        if not effects or len(set(effects)) < len(effects):
            raise ValueError(
                f"effects must list at least one effect, and none twice, not {brief(effects)}"
            )
        return effects

    def _checked_possible(self, kind: Hashable, some: Any) -> tuple[Hashable, ...]:
        alone = isinstance(some, str) or not isinstance(some, Iterable)
        listed = [some] if alone else list(map(hashable, some))
        # A tuple may be a list of effects, or else one effect.
        lists_effects = all(effect in self.effects for effect in listed)
        if isinstance(some, tuple) and some in self.effects and not lists_effects:
            listed = [some]
        for effect in listed:
            if effect not in self.effects:
                raise ValueError(
                    f"possible[{kind!r}] names the unknown effect {effect!r}"
                    f"{hint(effect, self.effects)}; add it to `effects`, or choose from "
                    f"{brief(self.effects)}"
                )
        if not listed:
            raise ValueError(
                f"possible[{kind!r}] is empty; leave a kind out if nothing is known about it"
            )
        return tuple(effect for effect in self.effects if effect in listed)

    def __repr__(self) -> str:
        return f"Rules(effects={brief(self.effects)}, tau={self.tau})"

    def read(self, obs: Any, env: Any) -> Any:
        """Return the state of an environment, in the form that a log holds.

        Args:
            obs: The latest observation.
            env: The environment, with or without its wrappers.
        """
        if self.state is None:
            state = obs if type(obs) is int else hashable(obs)
        else:
            try:
                state = self.state(obs, env.unwrapped)
            except Exception as error:
                raise _failure("state", error, obs, env.unwrapped) from error
        if type(state) is not int:
            require_hashable(state, "the rules' state is")
        return state

    def given_for(self, kind: Hashable) -> Given | None:
        """Return the bounds that `probabilities` gives for `kind`, or None if it is learned."""
        if not callable(self.probabilities):
            given: Given | None = vars(self)["_given"].get(kind)
            return given
        try:
            chances = self.probabilities(kind)
        except Exception as error:
            raise ValueError(
                f"the rules' probabilities({brief(kind)}) raised {type(error).__name__}: {error}. "
                "It must return {effect: chance} for a kind, or None for one that is to be learned"
            ) from error
        return self._checked_chances(kind, chances)

    def possible_for(self, kind: Hashable) -> list[int]:
        """Return the numbers of the effects that are possible for `kind` before any sample."""
        given = self.given_for(kind)
        if given:
            return list(given)
        some = (self.possible or {}).get(kind, self.effects)
        return [number for number, effect in enumerate(self.effects) if effect in some]

    def outcomes(self, state: Any, numbers: Iterable[int]) -> list[tuple[Any, int]]:
        """For some effects by number, return the successor, and ONWARD, DANGER or GOAL."""
        effects = self.effects
        move = self.move
        danger = self.danger
        goal = self.goal
        found = []
        successor = None
        for number in numbers:
            effect = effects[number]
            asked = "move"
            try:
                successor = move(state, effect)
                if type(successor) is dict and self.state is None:
                    successor = hashable(successor)
                asked = "danger"
                if danger(state, effect, successor):
                    found.append((successor, DANGER))
                    continue
                asked = "goal"
                is_goal = goal is not None and goal(state, effect, successor)
                found.append((successor, GOAL if is_goal else ONWARD))
            except Exception as error:
                arguments = (state, effect) if asked == "move" else (state, effect, successor)
                raise _failure(asked, error, *arguments) from error
        return found

    def kind_of(self, state: Any, action: int) -> Hashable:
        if self.kind is None:
            return action
        try:
            kind: Hashable = self.kind(state, action)
        except Exception as error:
            raise _failure("kind", error, state, action) from error
        require_hashable(kind, "the rules' kind is")
        return kind

    def stops_at(self, state: Any) -> bool:
        try:
            return self.stop is not None and bool(self.stop(state))
        except Exception as error:
            raise _failure("stop", error, state) from error

    def actions_in(self, space: Any) -> range:
        """Return the actions of a `Discrete` space, which these rules must fit."""
        if not (hasattr(space, "n") and hasattr(space, "start")):
            raise ValueError(f"Rules need a Discrete action space, not {space}; number the actions")
        actions = range(int(space.start), int(space.start + space.n))
        if self.kind is not None:
            return actions
        tables = {"possible": self.possible, "probabilities": vars(self)["_given"]}
        for name, table in tables.items():
            for kind in table or ():
                if kind not in actions:
                    raise ValueError(
                        f"{name} has the key {kind!r}, but the kinds are the actions {actions[0]} "
                        f"to {actions[-1]}; use those, or give `kind`"
                    )
        return actions

    def fingerprint(self) -> dict[str, str]:
        """Return what saved knowledge must agree on. Functions cannot be compared."""
        name = Names()
        found = {
            "effects": name(tuple(self.effects)),
            "possible": name(frozenset((self.possible or {}).items())),
            "tau": name(self.tau),
            "kind": "the action" if self.kind is None else "a function",
        }
        # Files from before these arguments must still fit, so they enter only when given.
        if callable(self.probabilities):
            found["probabilities"] = "a function"
        elif vars(self)["_given"]:
            found["probabilities"] = name(hashable(vars(self)["_given"]))
        if self.constraints:
            limited = ((key, constraint.limit) for key, constraint in self.constraints.items())
            found["constraints"] = name(frozenset(limited))
        return found
