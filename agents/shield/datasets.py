"""The transitions of a Minari dataset. Minari itself is not needed for that."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any


def _at(batch: Any, step: int) -> Any:
    """A dataset keeps an array for each part of a `Dict` or `Tuple` space."""
    if isinstance(batch, Mapping):
        return {key: _at(part, step) for key, part in batch.items()}
    return tuple(_at(part, step) for part in batch) if isinstance(batch, tuple) else batch[step]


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
            states = [read(_at(episode.observations, step)) for step in range(len(actions) + 1)]
            yield from zip(states, actions, states[1:], strict=False)
