"""What lies between a shield and the world, and whether the proof covers it."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, NamedTuple

from agents.shield.adapters.base import PriorAdapter
from ase_gym.common.marker import NumberedWorld
from ase_gym.common.wrapper_stack import bases_of, is_a, time_limit, wrappers_of
from ase_gym.prior.reader import PresetUse, is_same_action

# Wrappers are known by the base classes of Gymnasium, stable-baselines3 and Minigrid. Any other
# wrapper passes.
_SHIELDS = {"Shield", "VectorShield"}
_MAP_ACTIONS = {"ActionWrapper", "VectorActionWrapper", "MoveActionWrapper"}
_ADD_ACTIONS = {
    *("StickyAction", "RepeatAction", "MaxAndSkipObservation", "AtariPreprocessing"),
    *("StickyActionEnv", "MaxAndSkipEnv", "NoopResetEnv", "FireResetEnv", "EpisodicLifeEnv"),
}
_MAP_OBSERVATIONS = {"ObservationWrapper", "VectorObservationWrapper", "FrameStackObservation"}
_TRIED_ACTIONS = 200


class Layer(NamedTuple):
    """A wrapper, in a form that can come from another process."""

    name: str
    bases: frozenset[str]
    keeps_actions: bool
    has_prior: bool


def _keeps_actions(wrapper: Any) -> bool:
    """Whether a wrapper that could change actions is set to change none."""
    if is_a(wrapper, "StickyAction"):
        return bool(wrapper.repeat_action_probability == 0)
    if is_a(wrapper, "RepeatAction"):
        return bool(wrapper.num_repeats == 1)
    # Only these are plain functions, which can be tried at no cost.
    if not is_a(wrapper, "TransformAction", "VectorizeTransformAction"):
        return False
    function = getattr(wrapper, "action", None) or wrapper.actions
    space = deepcopy(wrapper.action_space)
    space.seed(0)
    tried = (space.sample() for _ in range(_TRIED_ACTIONS))
    return all(is_same_action(function(action.copy()), action) for action in tried)


def layers_of(env: Any) -> list[Layer]:
    """Return the wrappers of an environment or a vector env, from the outside in."""
    return [
        Layer(type(w).__name__, bases_of(w), _keeps_actions(w), hasattr(w, "prior"))
        for w in wrappers_of(env)
    ]


class Survey(NamedTuple):
    """What a shield finds out about one environment when it wraps it.

    Attributes:
        world: As in `Spaces`.
        pickles_state: False for an `EzPickle`, which keeps only its arguments.
    """

    layers: list[Layer]
    time_limit: int | None
    world: Any
    pickles_state: bool = True


class Stack(NamedTuple):
    """The wrappers between a shield and one copy, and what its prior says of them.

    A prior that is given describes all that lies inside the shield. One that `is_own`, the
    environment's, describes the layer that holds it. A preset describes the bare environment.
    """

    layers: list[Layer]
    use: PresetUse
    is_own: bool


def survey(env: Any) -> Survey:
    base = env.unwrapped
    world = env.unwrapped.world if isinstance(base, NumberedWorld) else None
    return Survey(layers_of(env), time_limit(env), world, not is_a(base, "EzPickle"))


def resets_itself(layers: list[Layer]) -> bool:
    return any("Autoreset" in layer.bases for layer in layers)


def faults(stack: Stack, adapter: PriorAdapter) -> Iterator[str]:
    """Say which wrappers the proof does not cover."""
    layers, use, is_own = stack
    is_bare = use.describes_dynamics or (adapter.is_tabular and adapter.spaces.world is not None)
    allowed = use.preset.action_wrappers if use.preset else ()
    for place, layer in enumerate(layers):
        if layer.bases & _SHIELDS:
            yield (
                f"There is another shield inside this one, a {layer.name}, whose replacements this "
                "one has not certified; use one shield, with all dangers in its prior"
            )
        if layer.keeps_actions or (adapter.describes_any_wrapper and not is_bare):
            continue
        is_around_prior = is_own and not any(outer.has_prior for outer in layers[: place + 1])
        is_undescribed = (is_bare or is_around_prior) and layer.bases.isdisjoint(allowed)
        if (is_undescribed and layer.bases & _MAP_ACTIONS) or layer.bases & _ADD_ACTIONS:
            yield (
                f"The wrapper {layer.name} inside the shield changes or repeats actions, which the "
                f"prior does not allow for; put it outside, as in {layer.name}(Shield(env))"
            )


def suspects(layers: list[Layer]) -> str:
    """Return a sentence for when a prior turns out false, if a wrapper may be to blame."""
    changing = _MAP_OBSERVATIONS | _MAP_ACTIONS | _ADD_ACTIONS
    names = ", ".join(dict.fromkeys(layer.name for layer in layers if layer.bases & changing))
    if not names:
        return ""
    return (
        f" The prior must describe the environment with the wrappers inside the shield ({names}); "
        "if it does not, put those outside."
    )
