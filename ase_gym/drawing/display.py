"""An environment's `render`: text, a picture, or a window. Nothing heavy loads before its use."""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium as gym

if TYPE_CHECKING:
    from ase_gym.drawing.window import Window

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 8}


class Display:
    """Draws a world by the `picture` and `text` of a module, which is imported on first use."""

    def __init__(self, module: str, *scenery: Any) -> None:
        self._module, self._scenery = module, scenery
        self._window: Window | None = None

    def render(self, env: gym.Env[Any, Any], state: Any, **marks: Any) -> Any:
        """Draw `state` in the environment's render mode. `marks` are for pictures only."""
        if env.render_mode is None:
            gym.logger.warn("render() needs a render_mode, as in gym.make(id, render_mode='ansi')")
            return None
        if state is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        painter = importlib.import_module(self._module)
        if env.render_mode == "ansi":
            return painter.text(*self._scenery, state)
        frame = painter.picture(*self._scenery, state, **marks)
        if env.render_mode == "rgb_array":
            return frame
        if self._window is None:
            from ase_gym.drawing.window import Window

            self._window = Window(env.spec.id if env.spec else "ase-gym")
        self._window.show(frame, env.metadata["render_fps"])
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        # A window cannot be copied; the copy opens its own.
        return {**vars(self), "_window": None}
