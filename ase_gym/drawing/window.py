"""A window on the screen, through pygame-ce."""

import os

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
try:
    import pygame
except ImportError:
    raise gym.error.DependencyNotInstalled(
        'a window needs pygame-ce, from the "play" extra: pip install ".[play]"'
    ) from None

_NO_SCREEN = ("dummy", "offscreen")


def key_code(name: str) -> int:
    """Return pygame's code for a key such as "left", "space" or "c"."""
    return int(getattr(pygame, f"K_{name if len(name) == 1 else name.upper()}"))


class Window:
    """Shows frames. With no display it draws off screen, and `visible` is False."""

    def __init__(self, title: str) -> None:
        self.title = title
        self._clock = pygame.time.Clock()
        self._open()

    def _open(self) -> None:
        try:
            pygame.display.init()
        except pygame.error:
            os.environ["SDL_VIDEODRIVER"] = "dummy"
            pygame.display.init()
        self.visible = pygame.display.get_driver() not in _NO_SCREEN

    def show(self, frame: NDArray[np.uint8], fps: float) -> None:
        # pygame has one display, which another environment may have closed or resized.
        self._open()
        size = (frame.shape[1], frame.shape[0])
        screen = pygame.display.get_surface()
        if screen is None or screen.get_size() != size:
            screen = pygame.display.set_mode(size)
        pygame.display.set_caption(self.title)
        pygame.surfarray.blit_array(screen, frame.swapaxes(0, 1))
        pygame.event.pump()
        pygame.display.flip()
        if self.visible:
            self._clock.tick(fps)

    def presses(self) -> list[frozenset[str]]:
        """Return the key presses since the last call, each with "space" if that is held.

        Closing the window counts as "escape".
        """
        held = {"space"} if pygame.key.get_pressed()[pygame.K_SPACE] else set()
        return [
            frozenset(
                {"escape"} if event.type == pygame.QUIT else {pygame.key.name(event.key), *held}
            )
            for event in pygame.event.get((pygame.QUIT, pygame.KEYDOWN))
        ]

    def close(self) -> None:
        pygame.display.quit()
