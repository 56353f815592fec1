"""The `ase-bench` command. Heavy libraries are imported by the commands that need them."""

import codecs
import signal
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium as gym
import typer
from typer import Argument, Option

import ase_gym
from ase_gym.common.legible import spell_out
from ase_gym.common.suggest import suggest
from ase_gym.registry import SAFETY_GYMNASIUM, SHIELD_WORLDS, WORLDS
from benchmarks.cli import flags, sweeping
from benchmarks.cli.values import whole_number
from benchmarks.results import load
from benchmarks.runner import TrialsFailed
from benchmarks.sweeps import worlds
from benchmarks.sweeps.labels import printable
from benchmarks.sweeps.sweep import WorldSpec

app = typer.Typer(
    help="Run, compare and check agents that explore safely. Each command has its own --help.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.registered_commands += sweeping.app.registered_commands
_SPELL_OUT = "ase-bench"
Folder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]
World = Annotated[
    str,
    Argument(
        metavar="ID", help="The id of an environment. Write module:Id if a module registers it."
    ),
]


@app.command()
def check(
    env: World,
    prior: flags.NamedPrior = None,
    layout: flags.Layout = None,
    env_arg: flags.EnvArgs = None,
    wrapper: flags.Wrappers = None,
    steps: Annotated[
        int | None,
        Option(
            parser=whole_number,
            metavar="N",
            help="How many steps to take in the environment. The default is 20,000.",
        ),
    ] = None,
    seed: Annotated[
        int | None, Option(min=0, help="The seed of those steps. The default is 0.")
    ] = None,
) -> None:
    """Test a prior against its environment. The exit status is 1 if a test fails.

    Rules, Physics and Equations are tested by acting in the environment, dangerous steps included.
    """
    args = flags.assignments("--env-arg", env_arg, layout=layout)
    name = env.removeprefix("ase_gym:")
    spec = WorldSpec(name, name, args, prior, wrapper or ())
    setting = worlds.make_setting(spec)
    report = ase_gym.check(setting.env, worlds.require_prior(spec, setting), steps=steps, seed=seed)
    print(report)
    raise typer.Exit(0 if report.ok else 1)


@app.command()
def report(folder: Folder, epsilon: flags.Epsilon = None, x_axis: flags.XAxis = None) -> None:
    """Write report.html, the figures, tables.tex and summary.csv from a run folder."""
    results = load(folder, epsilon=epsilon, x_axis=x_axis)
    results.write_all()
    sweeping.present(results)
    for problem in results.stored.problems(but_left_out=True):
        print(f"left out: {problem}", file=sys.stderr)


def _announce_imports(folder: Path, names: list[str], ask: bool) -> None:
    """A run folder may come from anyone, and importing a module runs its code."""
    listed = "".join(f"\n  {printable(name)}" for name in names)
    print(f"To replay {folder}, this code is imported and run:{listed}", file=sys.stderr)
    if ask and not typer.confirm("Do you trust it?", err=True):
        raise ValueError("nothing was imported, and no replay was written")


@app.command()
def replay(
    folder: Folder,
    env: Annotated[
        str | None, Option(help="The label of the world to replay. The default is the first.")
    ] = None,
    agent: Annotated[
        str | None, Option(help="The label of the agent to replay. The default is the first.")
    ] = None,
    seed: Annotated[
        int | None, Option(help="The seed to replay. The default is the first.")
    ] = None,
    steps: Annotated[
        int | None,
        Option(min=1, help="How many steps to show. By default it ends at the third goal."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="The GIF to write. By default it goes into DIR/replays."),
    ] = None,
    yes: Annotated[
        bool, Option("--yes", help="Import the code that the folder names without asking.")
    ] = False,
) -> None:
    """Write a GIF of one trial.

    Unless the world has a Prior, the trial is run again, with the code that the folder's config
    names. Code from other packages is listed first. At a terminal you are asked whether to run it.
    """
    from benchmarks.report.replay import write_replay

    before_importing = partial(_announce_imports, folder, ask=not yes and sys.stdin.isatty())
    print(write_replay(load(folder).stored, env, agent, seed, steps, out, before_importing))


@app.command()
def play(
    env: World,
    layout: flags.Layout = None,
    env_arg: flags.EnvArgs = None,
    shield: Annotated[
        bool, Option("--shield", help="Play under the shield, which replaces unsafe moves.")
    ] = False,
    seed: Annotated[
        int | None, Option(min=0, help="The seed of the world's random outcomes.")
    ] = None,
) -> None:
    """Play one of our worlds with the keyboard."""
    from benchmarks.cli import play

    args = flags.assignments("--env-arg", env_arg, layout=layout, render_mode="rgb_array")
    play.play(play.Game(worlds.make_env(env, args), shield, seed))


@app.command()
def speed(
    only: Annotated[
        list[str] | None,
        Option(
            metavar="GROUP",
            help=(
                "Measure only this group: trials, steps, rules, physics, equations, plants, "
                "filter, sensors, safety-gymnasium, start-up, first-step, far-goal, scaling "
                "or paper. May be repeated."
            ),
        ),
    ] = None,
    rounds: Annotated[
        int, Option(min=1, help="Each figure is the median of this many rounds.")
    ] = 3,
) -> None:
    """Measure speed and memory, and compare them with their targets. It takes some minutes."""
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
    """Show the worlds, the presets and the agents."""
    from agents.zoo.registry import AGENTS
    from benchmarks.report.tables import Grid
    from benchmarks.sweeps.learners import LEARNERS

    def first_line(described: Any) -> str:
        return str(described.__doc__ or "").partition("\n")[0].rstrip(".")

    summaries = {name: summary for name, (_, summary) in (WORLDS | SHIELD_WORLDS).items()}
    summaries[SAFETY_GYMNASIUM] = "Any navigation task of Safety-Gymnasium, chosen by `task`"
    listed = {
        "world": summaries,
        "preset": {n: first_line(sys.modules[p.__module__]) for n, p in worlds.PRESETS.items()},
        "agent": {name: first_line(agent) for name, agent in AGENTS.items()},
        "learner": LEARNERS,
    }
    sweeping.show_tables(
        *(Grid("", [kind, ""], [*map(list, some.items())]) for kind, some in listed.items())
    )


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
