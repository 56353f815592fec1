"""Any environment with a toy-text table `P`, taken at its word."""

import hashlib
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ase_gym.common.legible import brief
from ase_gym.presets.reading import base_of
from ase_gym.prior.preset import Preset, Settings
from ase_gym.prior.probabilities import checked_probabilities
from ase_gym.prior.rules import Rules

Ending = tuple[int, float, bool]  # successor, reward, terminated
Rows = dict[tuple[int, int], list[tuple[float, Ending]]]


class Entry(NamedTuple):
    """An effect: the action's outcome with this number, the likeliest first."""

    action: int
    number: int


def _items(table: Any) -> Any:
    return table.items() if hasattr(table, "items") else enumerate(table)


def _rows(table: Any) -> Rows:
    rows, place = {}, "P"
    try:
        for state, actions in _items(table):
            for action, outcomes in _items(actions):
                place = f"P[{state}][{action}]"
                rows[int(state), int(action)] = [
                    (float(chance), (int(successor), float(reward), bool(terminated)))
                    for chance, successor, reward, terminated in outcomes
                    if chance != 0
                ]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{place} must list (probability, successor, reward, terminated) for each numbered "
            f"state and action: {error}"
        ) from None
    return rows


class _Table:
    """The rules' functions. `danger` has been asked beforehand, so they can be pickled."""

    def __init__(self, rows: Rows, dangerous: set[Ending]) -> None:
        self._dangerous = dangerous
        self._kinds: dict[tuple[int, int], tuple[Any, ...]] = {}
        self._outcomes: dict[tuple[int, Entry], tuple[int, bool, bool]] = {}
        for (state, action), outcomes in rows.items():
            # Samples cannot tell apart outcomes that differ only in their rewards.
            merged = Counter[tuple[int, bool, bool]]()
            for chance, ending in outcomes:
                merged[ending[0], ending in dangerous, ending[2]] += chance  # type: ignore[assignment]
            for number, (outcome, _) in enumerate(ranked := merged.most_common()):
                self._outcomes[state, Entry(action, number)] = outcome
            chances = [chance for _, chance in ranked]
            self._kinds[state, action] = action, *chances
            if outcomes:
                numbers = range(len(chances))
                place, given = f"P[{state}][{action}]", dict(enumerate(chances))
                checked_probabilities(place, given, numbers, dict(enumerate(numbers)))

    def state(self, obs: Any, env: Any) -> int:
        return int(obs)

    def kind(self, state: int, action: int) -> tuple[Any, ...]:
        """It holds its probabilities, so copies with other tables can share a shield."""
        return self._kinds[state, action]

    def move(self, state: int, effect: Entry) -> int:
        return self._outcomes[state, effect][0]

    def danger(self, state: int, effect: Entry, successor: int) -> bool:
        return self._outcomes[state, effect][1]

    def goal(self, state: int, effect: Entry, successor: int) -> bool:
        return self._outcomes[state, effect][2]

    def violation(self, obs: Any, reward: Any, terminated: bool, *_: Any) -> bool:
        return (int(obs), float(reward), terminated) in self._dangerous


def _probabilities(kind: tuple[Any, ...]) -> dict[Entry, float]:
    action, *chances = kind
    return {Entry(action, number): chance for number, chance in enumerate(chances)}


class _KnownTable(Preset):
    # Nothing is learned, so another copy's table or a file's has no bearing on this one.
    limits = ("P", "fickle_passenger")
    reads_reward = True

    def source(self, env: Any) -> Any:
        """Comparing is quicker than reading, but not possible where outcomes are arrays."""
        table = env.unwrapped.P
        with suppress(LookupError):
            if type(table) is dict and type(table[0][0]) is list:
                return table
        return _rows(table)

    def settings(self, env: Any) -> Settings:
        return {
            "P": hashlib.sha256(repr(_rows(env.unwrapped.P)).encode()).hexdigest()[:16],
            "fickle_passenger": bool(getattr(env.unwrapped, "fickle_passenger", False)),
        }

    def covers(self, prior: Any, settings: Settings) -> bool:
        return settings == self._made_for


def known_table(env: Any, danger: Callable[[int, float, bool], Any] | None = None) -> Rules:
    """Return a prior that takes all probabilities from a toy-text environment's own table.

    Nothing is left to learn. A state is its number.

    Args:
        env: An environment with the table `env.unwrapped.P`.
        danger: `danger(successor, reward, terminated)` says whether an outcome is dangerous. Any
            other outcome that ends the episode is a goal.

    Returns:
        A prior of the kind `Rules`.

    Raises:
        ValueError: If there is no table, or `danger` is missing or raises.
    """
    world = base_of(env, "an environment with a toy-text table P", "P")
    if danger is None:
        raise ValueError(
            "known_table needs to be told what is dangerous, as in known_table(env, "
            "danger=lambda successor, reward, terminated: terminated and reward <= 0)"
        )
    if getattr(world, "fickle_passenger", False):
        raise ValueError("P leaves out what a fickle passenger does; pass fickle_passenger=False")
    rows, dangerous = _rows(world.P), set()
    for ending in dict.fromkeys(ending for outcomes in rows.values() for _, ending in outcomes):
        try:
            dangerous |= {ending} if danger(*ending) else set()
        except Exception as error:
            raise ValueError(
                f"danger{brief(ending)} raised {type(error).__name__}: {error}. It must be a "
                "function (successor, reward, terminated) -> bool"
            ) from error
    table, most = _Table(rows, dangerous), max(map(len, rows.values()), default=0)
    rules = Rules(
        effects=[Entry(a, n) for a in sorted({a for _, a in rows}) for n in range(most)],
        move=table.move,
        danger=table.danger,
        goal=table.goal,
        state=table.state,
        kind=table.kind,
        probabilities=_probabilities,
        violation=table.violation,
    )
    return _KnownTable.attach(rules, env)
