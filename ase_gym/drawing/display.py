"""An environment's `render`: text, a picture, or a window. Nothing heavy loads before its use."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from ase_gym.common.arrays import Mask
from ase_gym.drawing.scene import Scene

if TYPE_CHECKING:
    from ase_gym.drawing.window import Window

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 8}


class Display:
    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._window: Window | None = None

    def render(self, env: gym.Env[Any, Any], state: int | None, safe: Mask | None = None) -> Any:
        """Draw `state` in the environment's render mode, with a tint where a state is `safe`."""
        if env.render_mode is None:
            gym.logger.warn("render() needs a render_mode, as in gym.make(id, render_mode='ansi')")
            return None
        if state is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        from ase_gym.drawing import pictures

        if env.render_mode == "ansi":
            return pictures.text(self._scene, state)
        frame = pictures.picture(self._scene, state, safe)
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
