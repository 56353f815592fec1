"""The transitions of a Minari dataset. Minari itself is not needed for that."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any


def row_of(batch: Any, row: int) -> Any:
    """A batch of observations has an array for each part of a `Dict` or `Tuple` space."""
    if isinstance(batch, Mapping):
        return {key: row_of(part, row) for key, part in batch.items()}
    return tuple(row_of(part, row) for part in batch) if isinstance(batch, tuple) else batch[row]


def transitions_of(dataset: Any, read: Callable[[Any], Any]) -> Iterator[tuple[Any, Any, Any]]:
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
