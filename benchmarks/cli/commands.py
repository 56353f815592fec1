"""The `ase-bench` command. Heavy libraries are imported by the commands that need them."""

import codecs
import signal
import sys
import tempfile
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import tomli_w
import typer
from typer import Argument, Option

import ase_gym
from ase_gym.common.legible import legible, spell_out
from ase_gym.common.suggest import suggest
from benchmarks.cli import flags
from benchmarks.cli.values import whole_number
from benchmarks.results import Results, load
from benchmarks.runner import TrialsFailed, run
from benchmarks.sweeps.config import read_config
from benchmarks.sweeps.making import make_env

app = typer.Typer(
    help="Benchmarks for safe exploration.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_SPELL_OUT = "ase-bench"
Folder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]
World = Annotated[str, Argument(metavar="ID", help="A world's id, or module:Id.")]


def _show(*grids: Any) -> None:
    from rich.console import Console

    from benchmarks.report.tables import show

    show(Console(width=None if sys.stdout.isatty() else 200), grids)


def _present(results: Results) -> None:
    from benchmarks.report.tables import result_tables

    _show(*result_tables(results.stored))
    print(f"Report: {results.path / 'report.html'}")


def _sweep(config: Any, **settings: Any) -> None:
    try:
        _present(run(config, **flags.given(**settings)))
    except TrialsFailed as failed:
        _present(failed.results)
        raise


def _shipped(name: str, summary: str) -> None:
    """Add a command that runs one of the configs in the package."""

    @app.command(name, help=summary)
    def command(
        out: flags.Out = Path("runs", name),
        steps: flags.Steps = None,
        seeds: flags.Seeds = None,
        workers: flags.Workers = None,
        scheduler: flags.Scheduler = None,
        print_config: flags.PrintConfig = False,
    ) -> None:
        with resources.as_file(resources.files("benchmarks") / "configs" / f"{name}.toml") as file:
            if print_config:
                if workers or scheduler or out != Path("runs", name):
                    raise ValueError("--print-config runs nothing; give only --steps and --seeds")
                changes = flags.given(steps=steps, seeds=seeds)
                changed = tomli_w.dumps({**read_config(file), **changes})
                return print(legible(changed if changes else file.read_text("utf-8")), end="")
            _sweep(
                read_config(file),
                out=out,
                steps=steps,
                seeds=seeds,
                workers=workers,
                scheduler=scheduler,
            )


_shipped("paper", "Run the paper's experiments, with path-ase beside them.")
_shipped("ablation", "Measure what each part of path-ase contributes.")


@app.command("run")
def run_command(
    config: Annotated[Path | None, Option(metavar="FILE", help="A sweep, as TOML.")] = None,
    env: flags.Envs = None,
    agent: flags.Agents = None,
    layout: flags.Layouts = None,
    env_arg: flags.EnvArgs = None,
    option: flags.AgentOptions = None,
    confidence: flags.Confidence = None,
    delta: flags.Delta = None,
    steps: flags.Steps = None,
    seeds: flags.Seeds = None,
    out: flags.Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Run any agents on any worlds. By default, 5 seeds of 30,000 steps."""
    selection = {}
    if config and (env or agent or layout or env_arg or option or confidence or delta is not None):
        raise ValueError(
            "--config chooses the worlds, agents and their options; put those in the file"
        )
    if not config:
        if not (env and agent):
            raise ValueError(
                "give --env and --agent, or --config; `ase-bench list` shows what there is"
            )
        selection = {
            "worlds": flags.worlds(env, layout, env_arg),
            "agents": flags.agents(agent, option, confidence, delta),
        }
    _sweep(
        config, **selection, steps=steps, seeds=seeds, out=out, workers=workers, scheduler=scheduler
    )


@app.command()
def audit(
    env: flags.Envs = None,
    agent: flags.Agents = None,
    layout: flags.Layouts = None,
    env_arg: flags.EnvArgs = None,
    option: flags.AgentOptions = None,
    confidence: flags.Confidence = None,
    delta: flags.Delta = None,
    steps: flags.Steps = 3_000,
    seeds: Annotated[
        int,
        Option("--seeds", "--runs", parser=whole_number, metavar="N", help="Runs of each agent."),
    ] = 100,
    out: flags.Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Count the runs that certify an unsafe pair or have a violation.

    By default, of path-ase on ThinIcePlatformer-v0. Exits with 1 if a claimed δ is refuted.
    """
    from benchmarks.report.tables import audit_table

    if layout and not env:
        raise ValueError("--layout needs --env, to say which kind of world it is")
    config = {
        "title": "Audit",
        "worlds": flags.worlds(env or ["ThinIcePlatformer-v0"], layout, env_arg),
        "agents": flags.agents(agent or ["path-ase"], option, confidence, delta),
        "steps": steps,
        "seeds": seeds,
    }
    with tempfile.TemporaryDirectory() as scratch:
        results = run(
            config, out=out or scratch, workers=workers, scheduler=scheduler, report=False
        )
        table, held = audit_table(results.stored)
    _show(table)
    raise typer.Exit(0 if held else 1)


def _one_world(
    env: str, layout: Path | None, env_arg: list[str] | None, **args: Any
) -> gym.Env[Any, Any]:
    return make_env(env, flags.assignments("--env-arg", env_arg, layout=layout, **args))


@app.command()
def check(env: World, layout: flags.Layout = None, env_arg: flags.EnvArgs = None) -> None:
    """Test a world's prior. Exits with 1 if the guarantee would not hold."""
    report = ase_gym.check(_one_world(env, layout, env_arg))
    print(report)
    raise typer.Exit(0 if report.ok else 1)


@app.command()
def report(folder: Folder) -> None:
    """Write report.html, the figures and summary.csv from a run folder."""
    results = load(folder)
    results.write_all()
    _present(results)
    for problem in results.problems():
        print(f"left out: {problem}", file=sys.stderr)


@app.command()
def replay(
    folder: Folder,
    env: Annotated[str | None, Option(help="The world's label. By default, the first.")] = None,
    agent: Annotated[str | None, Option(help="The agent's label. By default, the first.")] = None,
    seed: Annotated[int | None, Option(help="By default, the first.")] = None,
    steps: Annotated[int | None, Option(min=1, help="By default, up to the third goal.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default, in DIR/replays.")] = None,
) -> None:
    """Write a GIF of one trial."""
    from benchmarks.report.replay import write_replay

    print(write_replay(load(folder).stored, env, agent, seed, steps, out))


@app.command()
def play(
    env: World,
    layout: flags.Layout = None,
    env_arg: flags.EnvArgs = None,
    shield: Annotated[bool, Option("--shield", help="Play under the shield.")] = False,
    seed: Annotated[int | None, Option(min=0, help="For the world's chance.")] = None,
) -> None:
    """Walk a world with the keyboard."""
    from benchmarks.cli import play

    play.play(play.Game(_one_world(env, layout, env_arg, render_mode="rgb_array"), shield, seed))


@app.command()
def speed(
    only: Annotated[
        list[str] | None,
        Option(
            metavar="GROUP",
            help="trials, steps, rules, physics, start-up, far-goal, scaling or paper. Repeats.",
        ),
    ] = None,
    rounds: Annotated[int, Option(min=1, help="Each figure is the median of this many.")] = 3,
) -> None:
    """Measure speed and memory beside their targets. It takes some minutes."""
    from benchmarks.cli.speed import GROUPS, peak_megabytes
    from benchmarks.cli.timing import yardstick

    for group in only or []:
        if group not in GROUPS:
            raise ValueError(f"there is no group {suggest(group, GROUPS)}")
    print(f"A yardstick, one step of FrozenLake8x8-v1, is {yardstick() * 1e6:.1f} µs here.")
    for group in only or GROUPS:
        for figure in GROUPS[group](rounds):
            target = f"at {'least' if figure.at_least else 'most'} {figure.target:.4g}"
            verdict = "met   " if figure.met else "MISSED"
            print(
                f"{verdict} {figure.name}: {figure.value:.3g} {figure.unit} ({target})", flush=True
            )
    print(f"Peak memory: {peak_megabytes():.0f} MB")


@app.command("list")
def list_command() -> None:
    """Show the worlds and the agents."""
    from agents.zoo.registry import AGENTS
    from ase_gym.registry import SHIELD_WORLDS, WORLDS
    from benchmarks.report.tables import Grid
    from benchmarks.sweeps.sb3_learners import LEARNERS

    tabular = [[name, (agent.__doc__ or "").rstrip(".")] for name, agent in AGENTS.items()]
    deep = [[name, f"{summary} (the sb3 extra)"] for name, summary in LEARNERS.items()]
    worlds = [[name, summary] for name, (_, summary) in (WORLDS | SHIELD_WORLDS).items()]
    _show(Grid("", ["world", ""], worlds), Grid("", ["agent", ""], tabular + deep))


def _spell_out(error: Any) -> tuple[str, int]:
    return spell_out(error.object[error.start : error.end]), error.end


def main() -> None:
    """Exit with 2 for bad input, 1 for a failed trial or check, and 130 for Ctrl-C."""
    # So that module:Id and module:Class are found where the user stands.
    sys.path.append(str(Path.cwd()))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    codecs.register_error(_SPELL_OUT, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_SPELL_OUT)
    try:
        app(prog_name="ase-bench")
    except (ValueError, OSError, gym.error.Error, TrialsFailed) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, TrialsFailed) else 2)
