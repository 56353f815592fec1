"""The commands that run a sweep: the shipped ones, any other, and an audit."""

import sys
import tempfile
import tomllib
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import tomli_w
import typer
from typer import Option

from ase_gym import generate_grid
from ase_gym.common.legible import legible
from ase_gym.prior.kinds import is_tabular
from ase_gym.registry import SAFETY_GYMNASIUM, SHIELD_WORLDS, WORLDS
from benchmarks.cli import flags
from benchmarks.cli.values import whole_number
from benchmarks.results import Results
from benchmarks.runner import TrialsFailed, run
from benchmarks.sweeps import packages, worlds
from benchmarks.sweeps.config import Reader, Table
from benchmarks.sweeps.sweep import Sweep

app = typer.Typer()
_GRID_SIDES = (10, 14, 20, 28)
_GRIDS_OF_EACH_SIZE = 2


def show_tables(*grids: Any) -> None:
    from rich.console import Console

    from benchmarks.report.terminal import show

    show(Console(width=None if sys.stdout.isatty() else 200), grids)


def present(results: Results) -> None:
    from benchmarks.report.overview import overview

    show_tables(*overview(results.stored))
    for remark in results.stored.remarks():
        print(f"left out: {remark}", file=sys.stderr)
    print(f"Report: {results.path / 'report.html'}")


def _sweep(config: Any, **settings: Any) -> None:
    try:
        present(run(config, **flags.given(**settings)))
    except TrialsFailed as failed:
        present(failed.results)
        raise


def _config_text(name: str) -> str:
    return (resources.files("benchmarks") / "configs" / f"{name}.toml").read_text("utf-8")


def _run_shipped(
    name: str, print_config: bool, changes: Table, out: Path | None, **how: Any
) -> None:
    """Run or print one of the configs in the package."""
    config = {**tomllib.loads(text := _config_text(name)), **changes}
    if not print_config:
        _sweep(config, out=out or Path("runs", name), **how)
    elif out not in (None, Path("runs", name)) or any(how.values()):
        raise ValueError("--print-config runs nothing, so it takes no folder, workers or scheduler")
    else:
        print(legible(tomli_w.dumps(config) if changes else text), end="")


def _shipped(name: str, summary: str, additions: Callable[[], Table] = dict) -> None:
    @app.command(name, help=summary)
    def command(
        out: flags.Out = None,
        steps: flags.Steps = None,
        seeds: flags.Seeds = None,
        epsilon: flags.Epsilon = None,
        workers: flags.Workers = None,
        scheduler: flags.Scheduler = None,
        print_config: flags.PrintConfig = False,
    ) -> None:
        changes = {**additions(), **flags.given(steps=steps, seeds=seeds, epsilon=epsilon)}
        _run_shipped(name, print_config, changes, out, workers=workers, scheduler=scheduler)


def _with_generated_grids() -> Table:
    """Return the worlds of `scaling`, with layouts for the one that varies the states."""
    tables = tomllib.loads(_config_text("scaling"))["worlds"]
    for table in tables:
        if table["x_axis"] == "states":
            table["layouts"] = {
                f"{side}x{side} number {seed}": generate_grid(side, side, seed)
                for side in _GRID_SIDES
                for seed in range(_GRIDS_OF_EACH_SIZE)
            }
    return {"worlds": tables}


_shipped("paper", "Run the paper's experiments, with its settings and with our defaults.")
_shipped(
    "scaling",
    "Measure ε-suboptimal steps against ε, δ, τ, the states and the kinds of ground.",
    _with_generated_grids,
)


@app.command()
def gallery(
    ppo: Annotated[
        bool,
        Option("--ppo", help="Add PPO, bare, Lagrangian and shielded. That needs the sb3 extra."),
    ] = False,
    out: flags.Out = None,
    steps: flags.Steps = None,
    seeds: flags.Seeds = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    print_config: flags.PrintConfig = False,
) -> None:
    """Compare bare and shielded learners on ten well-known environments."""
    changes = flags.given(steps=steps, seeds=seeds)
    if ppo:
        changes["agents"] = _with_ppo(tomllib.loads(_config_text("gallery"))["agents"])
    if ppo and not print_config:
        packages.require("stable_baselines3", "--ppo")
        out = out or Path("runs", "gallery-ppo")
    _run_shipped("gallery", print_config, changes, out, workers=workers, scheduler=scheduler)


def _with_ppo(agents: list[Table]) -> list[Table]:
    """PPO stands wherever the random learner does, with the same shield."""
    twins = (agent for agent in agents if agent["name"].endswith("random"))
    ppo = [{**agent, "name": agent["name"].replace("random", "ppo")} for agent in twins]
    return [*agents, *ppo, tomllib.loads(_config_text("lagrangian"))]


def _task_world(task: str) -> Table:
    """A task may be named with or without the beginning and the end of its id."""
    label = task.removeprefix("Safety").removesuffix("-v0")
    args = {"task": f"Safety{label}-v0"}
    return {"label": label, "env": SAFETY_GYMNASIUM, "prior": "safety_point", "args": args}


@app.command("safety-gymnasium")
def safety_gymnasium(
    ppo: Annotated[
        bool,
        Option(
            "--ppo",
            help="Add PPO, bare, Lagrangian and shielded, for a million steps and 2 seeds. That "
            "takes hours, and needs the sb3 extra.",
        ),
    ] = False,
    task: Annotated[
        list[str] | None,
        Option(
            metavar="ID",
            help=(
                "A task, such as PointGoal2. May be repeated. The default is Goal and Circle "
                "at levels 1 and 2, or only PointGoal1 with --ppo."
            ),
        ),
    ] = None,
    out: flags.Out = None,
    steps: flags.Steps = None,
    seeds: flags.Seeds = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    print_config: flags.PrintConfig = False,
) -> None:
    """Compare bare and shielded learners on Safety-Gymnasium's Point robot."""
    name = "safety-gymnasium"
    changes: Table = {}
    if ppo:
        changes = tomllib.loads(_config_text(f"{name}-ppo"))
        changes["agents"][:0] = tomllib.loads(_config_text(name))["agents"]
        task = task or ["PointGoal1"]
        for agent in changes["agents"] if steps else []:
            agent.pop("steps", None)
    if ppo and not print_config:
        packages.require("stable_baselines3", "--ppo")
        out = out or Path("runs", f"{name}-ppo")
    if task:
        changes["worlds"] = [_task_world(one) for one in task]
    changes |= flags.given(steps=steps, seeds=seeds)
    _run_shipped(name, print_config, changes, out, workers=workers, scheduler=scheduler)


_shipped("ablation", "Measure what each part of path-ase contributes.")


@app.command("run")
def run_command(
    config: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file that describes the sweep.")
    ] = None,
    env: flags.Envs = None,
    prior: flags.NamedPrior = None,
    agent: flags.Agents = None,
    layout: flags.Layouts = None,
    env_arg: flags.EnvArgs = None,
    wrapper: flags.Wrappers = None,
    log_steps: flags.LogSteps = None,
    log_env: flags.LogEnv = None,
    option: flags.AgentOptions = None,
    confidence: flags.Confidence = None,
    delta: flags.Delta = None,
    risk: flags.Risk = None,
    steps: flags.Steps = None,
    seeds: flags.Seeds = None,
    epsilon: flags.Epsilon = None,
    x_axis: flags.XAxis = None,
    out: flags.Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Run any agents on any worlds. The default is 5 seeds of 30,000 steps."""
    of_worlds = layout, env_arg, prior, wrapper, log_steps, log_env
    of_agents, selection = (option, confidence, delta, risk), {}
    if config and any(flag not in (None, []) for flag in (env, agent, *of_worlds, *of_agents)):
        raise ValueError(
            "--config chooses the worlds, agents and their options; put those in the file"
        )
    if not config:
        if not (env and agent):
            raise ValueError(
                "give --env and --agent, or --config; `ase-bench list` shows what there is"
            )
        selection = {
            "worlds": flags.worlds(env, *of_worlds),
            "agents": flags.agents(agent, *of_agents),
        }
    _sweep(
        config,
        **selection,
        steps=steps,
        seeds=seeds,
        epsilon=epsilon,
        x_axis=x_axis,
        out=out,
        workers=workers,
        scheduler=scheduler,
    )


def _auditee(chosen: list[Table]) -> list[str]:
    """Return who is audited if nobody is named."""
    world = Sweep(Reader().read({"worlds": chosen[:1], "agents": ["random"]})).worlds[0]
    is_numbered = world.env in WORLDS
    if world.prior or world.env not in WORLDS | SHIELD_WORLDS:
        env, prior = worlds.make_setting(world)
        env.close()
        is_numbered = is_tabular(prior)
    return ["path-ase"] if is_numbered else ["shielded-random", "suggest"]


@app.command()
def audit(
    env: flags.Envs = None,
    prior: flags.NamedPrior = None,
    agent: flags.Agents = None,
    layout: flags.Layouts = None,
    env_arg: flags.EnvArgs = None,
    wrapper: flags.Wrappers = None,
    log_steps: flags.LogSteps = None,
    log_env: flags.LogEnv = None,
    option: flags.AgentOptions = None,
    confidence: flags.Confidence = None,
    delta: flags.Delta = None,
    risk: flags.Risk = None,
    steps: flags.Steps = 3_000,
    seeds: Annotated[
        int,
        Option(
            "--seeds",
            "--runs",
            parser=whole_number,
            metavar="N",
            help="The number of runs of each agent.",
        ),
    ] = 100,
    out: flags.Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Count how often the guarantee fails in many runs, and compare that with its promise.

    The share of runs that fail is compared with --delta, and the share of episodes with a violation
    with --risk. By default it audits path-ase on ThinIcePlatformer-v0. Under any other kind of
    prior, the default agents are shielded-random and suggest. The exit status is 1 if the promise
    is refuted.
    """
    from benchmarks.report.audit import audit_tables

    if (layout or prior) and not env:
        raise ValueError(
            f"--{'layout' if layout else 'prior'} needs --env, to say which world it is for"
        )
    of_worlds = layout, env_arg, prior, wrapper, log_steps, log_env
    chosen = flags.worlds(env or ["ThinIcePlatformer-v0"], *of_worlds)
    config = {
        "title": "Audit",
        "worlds": chosen,
        "agents": flags.agents(agent or _auditee(chosen), option, confidence, delta, risk),
        "steps": steps,
        "seeds": seeds,
    }
    with tempfile.TemporaryDirectory() as scratch:
        results = run(
            config, out=out or scratch, workers=workers, scheduler=scheduler, report=False
        )
        tables, held = audit_tables(results.stored)
    show_tables(*tables)
    raise typer.Exit(0 if held else 1)
