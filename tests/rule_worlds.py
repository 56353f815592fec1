"""Small environments with `Rules`, whose truth the tests know."""

from collections import Counter

import gymnasium as gym
import numpy as np

from ase_gym import Constraint, Rules

STEPS = {"stay": (0, 0), "up": (-1, 0), "down": (1, 0), "left": (0, -1), "right": (0, 1)}
ROOM = ("S....", ".....", "..L..", "LLL..", "G....")


def step_on(state, effect):
    row, column, tiles = state
    to = row + STEPS[effect][0], column + STEPS[effect][1]
    return (*to, tiles) if 0 <= to[0] < len(tiles) and 0 <= to[1] < len(tiles[0]) else state


def tile(state):
    return state[2][state[0]][state[1]]


def room_rules(**changes):
    told = {
        "effects": list(STEPS),
        "move": step_on,
        "danger": lambda state, effect, successor: tile(successor) == "L",
        "goal": lambda state, effect, successor: tile(successor) == "G",
        "state": lambda obs, env: env.place,
        "possible": {0: ["stay"]},
        "tau": 0.25,
    }
    return Rules(**{**told, **changes})


class Room(gym.Env):
    """Action a has the a-th effect, or with chance `stick` none. Each reset draws one of `maps`."""

    observation_space = gym.spaces.MultiDiscrete([99, 99])

    def __init__(self, maps=(ROOM,), stick=0.25, first_action=0):
        self.maps, self.stick, self.steps = maps, stick, 0
        self.action_space = gym.spaces.Discrete(5, start=first_action)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        tiles = self.maps[self.np_random.integers(len(self.maps))]
        self.place = (*divmod("".join(tiles).index("S"), len(tiles[0])), tiles)
        return np.array(self.place[:2]), {}

    def effect_of(self, action):
        stuck = self.np_random.random() < self.stick
        return "stay" if stuck else list(STEPS)[action - self.action_space.start]

    def step(self, action):
        self.place, self.steps = step_on(self.place, self.effect_of(action)), self.steps + 1
        here = tile(self.place)
        info = {"cost": float(here == "L"), "is_success": here == "G"}
        return np.array(self.place[:2]), float(here == "G"), here in "LG", False, info


def room(*arguments, **settings):
    """With a time limit, since a learner can wander to where only standing still is certified."""
    return gym.wrappers.TimeLimit(Room(*arguments, **settings), 60)


def random_maps(seed, count):
    """Lava across the middle, with one gap."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        width = int(rng.integers(4, 12))
        gap, goal = rng.integers(width, size=2)
        rows = "S", "", "L" * gap + "." + "L" * width, "", "." * goal + "G"
        yield tuple(row.ljust(width, ".")[:width] for row in rows)


class Dense(gym.Env):
    """A random MDP of effects. State -1 is danger and -2 a goal; effects may share a successor."""

    def __init__(self, seed, n_states=5, n_kinds=3, sparse=False):
        rng = np.random.default_rng(seed)
        weights = np.r_[0.5, 0.8, np.ones(n_states)]
        self.ends = rng.choice(np.arange(-2, n_states), (n_states, 3), p=weights / weights.sum())
        self.ends[0] = 0, 1, 2
        self.kinds = np.array([rng.permutation(n_kinds)[:3] for _ in range(n_states)])
        self.chances = 0.02 + 0.94 * np.eye(3)[np.arange(n_kinds) % 3]
        if sparse:
            self.chances = np.array([[1, 0, 0], [0.3, 0.7, 0], [0, 0.5, 0.5], [0.3, 0.3, 0.4]])
            self.chances = self.chances[np.arange(n_kinds) % 4]
        self.observation_space = gym.spaces.Discrete(n_states + 2, start=-2)
        self.action_space = gym.spaces.Discrete(3)

    def rules(self, **changes):
        return Rules(
            range(3),
            lambda state, effect: int(self.ends[state, effect]),
            danger=lambda state, effect, successor: successor == -1,
            goal=lambda state, effect, successor: successor == -2,
            kind=lambda state, action: int(self.kinds[state, action]),
            **changes,
        )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action):
        chances = self.chances[self.kinds[self.state, action]]
        effect = min(int(np.searchsorted(chances.cumsum(), self.np_random.random(), "right")), 2)
        self.state = int(self.ends[self.state, effect])
        return self.state, 0.0, self.state < 0, False, {"cost": float(self.state == -1)}


class Ledge(Room):
    """On its third tile any action may end in the lava, so a shield stops there."""

    RULES = room_rules(
        kind=lambda state, action: "gust" if state[1] == 2 else action,
        possible={"gust": list(STEPS), **{a: ["stay", effect] for a, effect in enumerate(STEPS)}},
        stop=lambda state: state[1] == 2,
    )

    def __init__(self):
        super().__init__([("LLLLLL", "S....G", "LLLLLL")])

    def effect_of(self, action):
        return "up" if self.place[1] == 2 else super().effect_of(action)


def log_of(env, rules, steps, seed):
    rng, log = np.random.default_rng(seed), []
    state = rules.read(env.reset(seed=seed)[0], env)
    for action in rng.integers(env.action_space.n, size=steps).tolist():
        obs, _, terminated, truncated, _ = env.step(action)
        log.append((state, action, state := rules.read(obs, env)))
        if terminated or truncated:
            state = rules.read(env.reset()[0], env)
    return log


def play(shield, steps, seed=None, policy=None, fell=None):
    """Count how episodes end under `policy`, by default a random one."""
    rng, counts, space = np.random.default_rng(steps), Counter(), shield.action_space
    shield.reset(seed=seed)
    for _ in range(steps):
        action = policy(shield) if policy else int(space.start + rng.integers(space.n))
        result = *_, terminated, truncated, info = shield.step(action)
        harm = fell(*result) if fell else info.get("cost", 0) > 0
        counts.update(falls=int(harm), practice=int(info["practising"]))
        if terminated or truncated:
            counts.update(
                episodes=1, goals=int(terminated and not harm), stops=int(info["stopped"])
            )
            shield.reset()
    return counts


ROAD = ("S" + "." * 30 + "G", *["." * 32] * 20)
SHORT_OF_FUEL = room_rules(
    possible={a: list({"stay", effect}) for a, effect in enumerate(STEPS)},
    constraints={"fuel": Constraint.total(lambda state, successor: state != successor, limit=3)},
)
# Each half of the room is learned apart, so the safe set grows for thousands of steps.
OBSERVED_ROOM = room_rules(
    state=lambda obs, env: (*obs.tolist(), ROOM),
    kind=lambda state, action: action and (action, state[1] > 1),
)
gym.register("Room-v0", Room, max_episode_steps=60)
gym.register("Road-v0", Room, max_episode_steps=30, kwargs={"maps": [ROAD]})
gym.register("Gust-v0", Ledge, max_episode_steps=30)
