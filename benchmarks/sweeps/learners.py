"""Who can play in a sweep: the agents, and any learner with or without a shield."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import gymnasium as gym

from ase_gym.common.suggest import suggest
from ase_gym.common.validate import count
from ase_gym.prior.kinds import AnyPrior, is_tabular
from benchmarks.sweeps import own_agents, sb3_learners, worlds
from benchmarks.sweeps.config import SHIELDED, Table
from benchmarks.sweeps.ending_recorder import EndingRecorder, NotingStops
from benchmarks.sweeps.own_agents import Factory as Factory
from benchmarks.sweeps.recorder import Recorder
from benchmarks.sweeps.sweep import Entry, Trial

LEARNERS = {
    "random": "Acts at random",
    "shielded-random": "The same under the shield",
    "route-planner": "Plans routes for Safety-Gymnasium's Point robot, from the simulator's state",
    "shielded-route-planner": "The same under the shield",
    "suggest": "The shield's own planner",
    "ppo": "Stable-baselines3's PPO (the sb3 extra)",
    "lagrangian-ppo": "PPO-Lagrangian, which learns to avoid violations (the sb3 extra)",
    "shielded-ppo": "PPO under the shield (the sb3 extra)",
    "shielded-maskable-ppo": "MaskablePPO under the shield, using its mask (the sb3 extra)",
    "dqn": "Stable-baselines3's DQN, for Discrete actions (the sb3 extra)",
    "shielded-dqn": "DQN under the shield (the sb3 extra)",
    "sac": "Stable-baselines3's SAC, for Box actions (the sb3 extra)",
    "shielded-sac": "SAC under the shield (the sb3 extra)",
}
_SHIELD_OPTIONS = ("delta", "practice", "risk", "penalty")


def is_shielded(name: str) -> bool:
    return name == "suggest" or name.startswith(SHIELDED)


def _parted(entry: Entry) -> tuple[str, Table, Table]:
    """Return the learner's name without its shield, its own options, and the shield's."""
    own = dict(entry.options)
    shields = {k: own.pop(k) for k in _SHIELD_OPTIONS if k in own and is_shielded(entry.name)}
    return entry.name.removeprefix(SHIELDED), own, shields


class _Policy:
    """A learner that learns nothing."""

    def __init__(self, choose: Callable[[], Any]) -> None:
        self._choose = choose

    def act(self, obs: Any) -> Any:
        return self._choose()

    def observe(self, *step: Any, violation: bool = False) -> None:
        return None


def _validate_agent(name: str, prior: AnyPrior, options: Table) -> None:
    from agents import make_agent

    if not is_tabular(prior):
        raise ValueError(
            f"{name} needs the numbered states of a Prior, and this world has "
            f"{type(prior).__name__}; choose from {', '.join(LEARNERS)}, or module:Class"
        )
    if clash := {"name", "prior", "seed"} & options.keys():
        raise ValueError(f"{clash.pop()!r} is set by the sweep, and cannot be an option")
    make_agent(name, prior, **options)


def _validate_copies(copies: Any, steps: int, setting: worlds.Setting) -> None:
    if count("copies", copies) > 1 and is_tabular(setting.prior):
        raise ValueError("under a Prior, a trial follows one world, so `copies` must be 1")
    if steps % copies:
        raise ValueError(f"{copies} copies cannot share {steps:,} steps; give a multiple of that")


def validate(first: Trial, setting: worlds.Setting, given: Factory | None) -> None:
    """Raise what would fail an entry's trials: an unknown agent, a bad option, or no safe start."""
    from agents import Shield
    from agents.zoo.registry import AGENTS

    entry, (name, options, shields) = first.entry, _parted(first.entry)
    if is_shielded(entry.name):
        worlds.require_prior(entry.world, setting)
    if entry.name in AGENTS:
        _validate_agent(name, worlds.require_prior(entry.world, setting), options)
    elif ":" in name:
        own_agents.validate(name, given or worlds.find("agent", name), setting, options)
    elif entry.name not in LEARNERS:
        known = [*AGENTS, *LEARNERS]
        raise ValueError(f"there is no agent {suggest(entry.name, known)}, or module:Class")
    else:
        allowed = []
        if name in sb3_learners.ALGORITHMS:
            allowed = sb3_learners.options_of(name, setting.env)
        elif name == "route-planner":
            from benchmarks.sweeps import route_planner

            route_planner.validate(setting.env)
        allowed += _SHIELD_OPTIONS if is_shielded(entry.name) else ()
        for key in options.keys() - set(allowed):
            choice = suggest(key, allowed) if allowed else f"{key!r}, nor any other"
            raise ValueError(f"{entry.name} has no option {choice}")
        _validate_copies(options.get("copies", 1), first.steps, setting)
    if is_shielded(entry.name):
        shield = Shield(setting.env, prior=setting.prior, **shields)
        # A log may be what certifies the start.
        if entry.world.log is None:
            shield.reset(seed=first.seed)


def _under_shield(trial: Trial, recorder: Recorder, options: Table) -> gym.Env[Any, Any]:
    from agents import Shield

    shield = Shield(recorder, prior=recorder.prior, **options)
    recorder.watch(shield, shield.risk)
    if trial.entry.world.log is not None:
        shield.learn(worlds.take_log(trial.entry.world, trial.seed))
    return NotingStops(shield, recorder) if isinstance(recorder, EndingRecorder) else shield


def _train(trial: Trial, recorder: Recorder, env: gym.Env[Any, Any]) -> None:
    """Train one of SB3's learners. Each further copy of its world has a shield of its own."""
    name, options, shields = _parted(trial.entry)
    envs = [env]
    # SB3 demands that all copies have the same render mode, which is set while one is filmed.
    rendering = {"render_mode": env.render_mode} if env.render_mode else {}
    with ExitStack() as open_worlds:
        for _ in range(1, options.pop("copies", 1)):
            assert isinstance(recorder, EndingRecorder)
            copy = EndingRecorder(*worlds.make_setting(trial.entry.world, **rendering))
            recorder.copies.append(open_worlds.enter_context(copy))
            has_shield = is_shielded(trial.entry.name)
            envs.append(_under_shield(trial, copy, shields) if has_shield else copy)
        sb3_learners.train(name, envs, trial.seed, trial.steps, options)


def play(trial: Trial, recorder: Recorder, given: Factory | None) -> None:
    """Take exactly the trial's steps."""
    from agents import make_agent

    (name, options, shields), seed = _parted(trial.entry), trial.seed
    env = _under_shield(trial, recorder, shields) if is_shielded(trial.entry.name) else recorder
    agent: Any
    if ":" in name:
        factory = given or worlds.find("agent", name)
        return own_agents.play(factory, options, env, recorder, seed, trial.steps)
    if name in sb3_learners.ALGORITHMS:
        return _train(trial, recorder, env)
    if name == "suggest":
        agent = _Policy(env.get_wrapper_attr("suggest"))
    elif name == "route-planner":
        from benchmarks.sweeps.route_planner import RoutePlanner

        agent = _Policy(RoutePlanner(recorder).choose)
    elif name == "random":
        agent = _Policy(worlds.random_actions(env, seed).sample)
    else:
        agent = make_agent(name, recorder.prior, seed, **options)
    if env is recorder:
        recorder.watch(agent)
    env.reset(seed=seed)
    for _ in range(trial.steps):
        obs = recorder.seen
        action = agent.act(obs)
        _, reward, terminated, truncated, _ = env.step(action)
        if recorder.violated:
            agent.observe(obs, action, reward, recorder.seen, terminated, truncated, violation=True)
        else:
            agent.observe(obs, action, reward, recorder.seen, terminated, truncated)
        if terminated or truncated:
            env.reset()
