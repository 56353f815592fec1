"""Walking a world with the keyboard."""

from typing import Any

import gymnasium as gym

from ase_gym import SafeEnv


class Game:
    """One step for each key press. Under the shield, the certified states are marked."""

    def __init__(self, env: gym.Env[Any, Any], shielded: bool, seed: int | None) -> None:
        if not isinstance(env.unwrapped, SafeEnv):
            raise ValueError(
                f"only ase-gym's worlds with a Prior can be played, not {env.unwrapped}"
            )
        self.base = env.unwrapped
        if shielded:
            from agents import Shield

            env = Shield(env)
        self._env = env
        self._actions = {frozenset(keys): action for keys, action in self.base.world.keys.items()}
        self._ended, self.goals, self.violations, self._news = False, 0, 0, ""
        env.reset(seed=seed)

    def instructions(self) -> str:
        world = self.base.world
        lines = [
            (" + ".join(keys), world.action_names[action]) for keys, action in world.keys.items()
        ]
        lines += [("r", "start again"), ("escape", "quit")]
        return "\n".join(f"{keys:>16}  {meaning}" for keys, meaning in lines)

    def status(self) -> str:
        return f"goals {self.goals}, violations {self.violations}{self._news}"

    def press(self, keys: frozenset[str]) -> None:
        action = self._actions.get(keys)
        if "r" in keys or (self._ended and action is not None):
            self._env.reset()
            self._ended, self._news = False, ""
        elif action is not None:
            _, _, terminated, truncated, info = self._env.step(action)
            self._ended = terminated or truncated
            self.goals += info["is_success"]
            self.violations += info["cost"] > 0
            self._news = "; the shield replaced that move" if info.get("replaced") else ""
            if self._ended:
                self._news = "; move to start again"

    def frame(self) -> Any:
        self.base.overlay = getattr(self._env, "safe_set", None)
        return self.base.render()


def play(game: Game) -> None:
    from ase_gym.drawing.window import Window

    window = Window("")
    try:
        if not window.visible:
            raise ValueError("play needs a display, and none was found")
        print(game.instructions())
        while True:
            window.title = game.status()
            window.show(game.frame(), fps=30)
            for keys in window.presses():
                if "escape" in keys:
                    return print(game.status())
                game.press(keys)
    finally:
        window.close()
