"""Every form of log, turned into rows of (state, action, successor)."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from agents.certify.protocol import Transition
from agents.shield.core import ShieldCore
from agents.shield.log_tables import rows_of_table
from ase_gym.common.legible import brief

_LIBRARIES = ("stable_baselines3", "sb3_contrib", "tianshou", "torchrl", "ray")


def row_of(batch: Any, row: int) -> Any:
    """A batch of observations has an array for each part of a `Dict` or `Tuple` space."""
    if isinstance(batch, Mapping):
        return {key: row_of(part, row) for key, part in batch.items()}
    return tuple(row_of(part, row) for part in batch) if isinstance(batch, tuple) else batch[row]


def _of_minari(dataset: Any, read: Callable[[Any], Any]) -> Iterator[tuple[Any, Any, Any]]:
    """Under a shield, the action that was taken is in the infos, and the recorded one was asked."""
    wrappers = getattr(getattr(dataset, "env_spec", None), "additional_wrappers", ())
    shielded = any(wrapper.name == "Shield" for wrapper in wrappers)
    for episode in dataset.iterate_episodes():
        infos, actions = episode.infos or {}, episode.actions
        if "replaced" in infos and "action" in infos:
            actions = infos["action"][1:]
        elif shielded:
            raise ValueError(
                "this dataset was recorded around a shield with no infos, so it lacks the actions "
                "that were really taken; record it with DataCollector(env, record_infos=True)"
            )
        # An episode that was stopped at its first state never stepped the world.
        if not infos.get("stopped", [False])[0]:
            states = [read(row_of(episode.observations, step)) for step in range(len(actions) + 1)]
            yield from zip(states, actions, states[1:], strict=False)


def _refuse_replay_buffer(log: Any) -> None:
    """A class of the user's own that yields rows is a log, whatever its name."""
    for kind in type(log).__mro__:
        is_foreign = kind.__module__.partition(".")[0] in _LIBRARIES
        if "Buffer" in kind.__name__ and (is_foreign or not isinstance(log, Iterable)):
            raise ValueError(
                f"{type(log).__name__} is a replay buffer, and no log: under a shield it holds the "
                "actions that were proposed, not those that were taken, and one such row can "
                "certify a dangerous action. Record (state, info['action'], successor) instead"
            )


def _checked(core: ShieldCore, number: int, given: Any) -> Transition:
    try:
        state, action, successor = given
    except (TypeError, ValueError):
        raise ValueError(
            f"transition {number} must be (state, action, successor), not {brief(given)}"
        ) from None
    try:
        as_state = core.certifier.as_state
        return as_state(state), core.adapter.actions.read(action), as_state(successor)
    except ValueError as error:
        raise ValueError(f"transition {number}: {error}") from None


def rows_of(log: Any, core: ShieldCore) -> list[Transition]:
    """Return a log in the certifier's terms."""
    _refuse_replay_buffer(log)
    if hasattr(log, "iterate_episodes"):
        log = _of_minari(log, core.adapter.read_logged)
    log = rows_of_table(log, math.prod(core.adapter.spaces.action.shape))
    if isinstance(log, str | bytes) or not isinstance(log, Iterable):
        raise ValueError(f"a log is a list of (state, action, successor), not {brief(log)}")
    return [_checked(core, number, given) for number, given in enumerate(log)]
