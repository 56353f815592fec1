"""The options that several commands share, and the config that they spell out."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from benchmarks.cli.values import value_of, whole_number
from benchmarks.sweeps.config import SHIELDED, Table

_BARE_LEARNERS = ("random", "ppo", "lagrangian-ppo", "dqn", "sac")

Envs = Annotated[
    list[str] | None,
    Option(
        "--env",
        metavar="ID",
        help="The id of an environment. Write module:Id if a module registers it. May be repeated.",
    ),
]
Agents = Annotated[
    list[str] | None,
    Option(
        "--agent",
        metavar="NAME",
        help="An agent from `ase-bench list`, or your own as module:Class. May be repeated.",
    ),
]
Layouts = Annotated[
    list[Path] | None,
    Option(
        "--layout",
        metavar="FILE",
        help="A file with a map of the world, or 4x4 or 8x8 for a lake. May be repeated.",
    ),
]
Layout = Annotated[
    Path | None,
    Option(
        "--layout", metavar="FILE", help="A file with a map of the world, or 4x4 or 8x8 for a lake."
    ),
]
EnvArgs = Annotated[
    list[str] | None,
    Option(
        "--env-arg",
        metavar="KEY=VALUE",
        help="An argument for gym.make, such as slip=0.4. May be repeated.",
    ),
]
AgentOptions = Annotated[
    list[str] | None,
    Option(
        "--option",
        metavar="KEY=VALUE",
        help=(
            "An option of the agents. A list, such as delta=[0.1,0.01], tries each value. May be "
            "repeated."
        ),
    ),
]
NamedPrior = Annotated[
    str | None,
    Option(
        "--prior",
        metavar="NAME",
        help=(
            "A preset from `ase-bench list`, or your own prior as module:name. The default is "
            "the world's own prior."
        ),
    ),
]
Wrappers = Annotated[
    list[str] | None,
    Option(
        "--wrapper",
        metavar="MODULE:NAME",
        help="A wrapper to put around the environment, inside any shield. May be repeated.",
    ),
]
LogSteps = Annotated[
    int | None,
    Option(
        parser=whole_number,
        metavar="N",
        help="Let each shield first learn from a log of this many random steps.",
    ),
]
LogEnv = Annotated[
    str | None,
    Option(
        metavar="ID",
        help="The environment in which that log is recorded. The default is the same world.",
    ),
]
Risk = Annotated[
    float | None,
    Option(
        help=(
            "The chance of a dangerous step that a shield may allow in each episode. It needs "
            "Rules."
        )
    ),
]
Confidence = Annotated[
    list[str] | None,
    Option(
        metavar="KIND",
        help=(
            "When the paper's agents trust what they have seen: certified, hoeffding or "
            "heuristic. May be repeated."
        ),
    ),
]
Delta = Annotated[
    float | None,
    Option(help="The chance that the guarantee may fail in a whole run. The default is 0.01."),
]
Epsilon = Annotated[
    float | None,
    Option(
        help=(
            "A step is ε-suboptimal if its value is this far below the best safe value. The "
            "default is 0.01."
        )
    ),
]
XAxis = Annotated[
    str | None,
    Option(
        metavar="KEY",
        help="Plot the scores against a number that was swept, or against `states` or `epsilon`.",
    ),
]
Steps = Annotated[
    int | None, Option(parser=whole_number, metavar="N", help="The number of steps in each trial.")
]
Seeds = Annotated[
    int | None,
    Option(parser=whole_number, metavar="N", help="The number of trials for each agent and world."),
]
Out = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="The run folder. Trials that are already finished in it are not run again.",
    ),
]
Workers = Annotated[
    int | None, Option(help="How many trials to run at once. The default is one for each core.")
]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run the trials on the Dask scheduler at this address."),
]
PrintConfig = Annotated[
    bool, Option("--print-config", help="Print the experiment as a TOML config, and run nothing.")
]


def assignments(flag: str, items: list[str] | None, **own: Any) -> Table:
    """Return the settings of a repeated flag, with those that have flags of their `own`."""
    found: Table = {}
    for item in items or []:
        key, equals, text = (part.strip() for part in item.partition("="))
        if not (key and equals):
            raise ValueError(f"{flag} must have the form KEY=VALUE, not {item!r}")
        if key in found:
            raise ValueError(f"{flag} sets {key!r} twice; to try several values, write {key}=[a,b]")
        if own.get(key) is not None:
            raise ValueError(f"{key!r} is set already, so {flag} {item} would have no effect")
        try:
            found[key] = value_of(text)
        except ValueError as error:
            raise ValueError(f"{flag} {key}: {error}") from None
    return {**found, **given(**own)}


def given(**values: Any) -> Table:
    return {key: value for key, value in values.items() if value is not None}


def worlds(
    envs: list[str],
    layouts: list[Path] | None,
    env_args: list[str] | None,
    prior: str | None,
    wrappers: list[str] | None,
    log_steps: int | None,
    log_env: str | None,
) -> list[Table]:
    if log_env and log_steps is None:
        raise ValueError("--log-env needs --log-steps, to say how long the log is")
    shared = given(
        args=assignments("--env-arg", env_args),
        layouts=layouts or None,
        prior=prior,
        wrappers=wrappers or None,
        log=given(steps=log_steps, env=log_env) or None,
    )
    return [{"env": env, **shared} for env in envs]


def agents(
    names: list[str],
    options: list[str] | None,
    confidence: list[str] | None,
    delta: float | None,
    risk: float | None,
) -> list[Table]:
    """`delta` and `risk` pass by the bare learners that stand beside shielded ones."""
    promises = given(delta=delta, risk=risk)
    settings = assignments("--option", options, confidence=confidence or None, **promises)
    plain = {key: value for key, value in settings.items() if key not in promises}
    bare = {name for name in names if name in _BARE_LEARNERS or SHIELDED + name in names}
    passed_by = bare if bare < set(names) else set()
    return [{"name": name, "options": plain if name in passed_by else settings} for name in names]
