"""The `ase-bench` command. Heavy libraries are imported by the commands that need them."""

import codecs
import signal
import sys
import tempfile
import tomllib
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
from ase_gym.registry import SHIELD_WORLDS, WORLDS
from benchmarks.cli import flags
from benchmarks.cli.values import whole_number
from benchmarks.results import Results, load
from benchmarks.runner import TrialsFailed, run
from benchmarks.sweeps import packages, worlds
from benchmarks.sweeps.config import Reader, Table
from benchmarks.sweeps.sweep import Sweep, WorldSpec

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

    from benchmarks.report.terminal import show

    show(Console(width=None if sys.stdout.isatty() else 200), grids)


def _present(results: Results) -> None:
    from benchmarks.report.tables import result_tables

    _show(*result_tables(results.stored))
    for remark in results.stored.remarks():
        print(f"left out: {remark}", file=sys.stderr)
    print(f"Report: {results.path / 'report.html'}")


def _sweep(config: Any, **settings: Any) -> None:
    try:
        _present(run(config, **flags.given(**settings)))
    except TrialsFailed as failed:
        _present(failed.results)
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
    elif out or any(how.values()):
        raise ValueError("--print-config runs nothing, so it takes no folder, workers or scheduler")
    else:
        print(legible(tomli_w.dumps(config) if changes else text), end="")


def _shipped(name: str, summary: str) -> None:
    @app.command(name, help=summary)
    def command(
        out: flags.Out = None,
        steps: flags.Steps = None,
        seeds: flags.Seeds = None,
        workers: flags.Workers = None,
        scheduler: flags.Scheduler = None,
        print_config: flags.PrintConfig = False,
    ) -> None:
        changes = flags.given(steps=steps, seeds=seeds)
        _run_shipped(name, print_config, changes, out, workers=workers, scheduler=scheduler)


_shipped("paper", "Run the paper's experiments, with path-ase beside them.")


@app.command()
def gallery(
    ppo: Annotated[
        bool, Option("--ppo", help="Add PPO, bare and shielded (the sb3 extra).")
    ] = False,
    out: flags.Out = None,
    steps: flags.Steps = None,
    seeds: flags.Seeds = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    print_config: flags.PrintConfig = False,
) -> None:
    """Run bare beside shielded on CartPole, Frozen Lake, Minigrid and more."""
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
    return agents + [{**agent, "name": agent["name"].replace("random", "ppo")} for agent in twins]


_shipped("ablation", "Measure what each part of path-ase contributes.")


@app.command("run")
def run_command(
    config: Annotated[Path | None, Option(metavar="FILE", help="A sweep, as TOML.")] = None,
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
    out: flags.Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Run any agents on any worlds. By default, 5 seeds of 30,000 steps."""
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
        config, **selection, steps=steps, seeds=seeds, out=out, workers=workers, scheduler=scheduler
    )


def _auditee(chosen: list[Table]) -> list[str]:
    """Return who is audited if nobody is named."""
    world = Sweep(Reader().read({"worlds": chosen[:1], "agents": ["random"]})).worlds[0]
    is_numbered = world.env in WORLDS
    if world.prior or world.env not in WORLDS | SHIELD_WORLDS:
        env, prior = worlds.make_setting(world)
        env.close()
        is_numbered = isinstance(prior, ase_gym.Prior)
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
        Option("--seeds", "--runs", parser=whole_number, metavar="N", help="Runs of each agent."),
    ] = 100,
    out: flags.Out = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
) -> None:
    """Set the runs that fail beside δ, or the episodes with a violation beside --risk.

    By default, of path-ase on ThinIcePlatformer-v0; under Rules or Physics, of shielded-random and
    suggest. Exits with 1 if a claim is refuted.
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
    _show(*tables)
    raise typer.Exit(0 if held else 1)


@app.command()
def check(
    env: World,
    prior: flags.NamedPrior = None,
    layout: flags.Layout = None,
    env_arg: flags.EnvArgs = None,
    wrapper: flags.Wrappers = None,
    steps: Annotated[
        int | None,
        Option(parser=whole_number, metavar="N", help="Steps of the rollouts; by default 20,000."),
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="For the rollouts; by default 0.")] = None,
) -> None:
    """Test a prior. Exits with 1 if the guarantee would not hold.

    Rules and Physics are tested by rollouts, which take dangerous steps too.
    """
    args = flags.assignments("--env-arg", env_arg, layout=layout)
    name = env.removeprefix("ase_gym:")
    world, told = worlds.make_setting(WorldSpec(name, name, args, prior, wrapper or ()))
    report = ase_gym.check(world, told, steps=steps, seed=seed)  # type: ignore[arg-type]
    print(report)
    raise typer.Exit(0 if report.ok else 1)


@app.command()
def report(folder: Folder) -> None:
    """Write report.html, the figures and summary.csv from a run folder."""
    results = load(folder)
    results.write_all()
    _present(results)
    for problem in results.stored.problems(but_left_out=True):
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

    args = flags.assignments("--env-arg", env_arg, layout=layout, render_mode="rgb_array")
    play.play(play.Game(worlds.make_env(env, args), shield, seed))


@app.command()
def speed(
    only: Annotated[
        list[str] | None,
        Option(
            metavar="GROUP",
            help="trials, steps, rules, physics, start-up, first-step, far-goal, scaling or "
            "paper. Repeats.",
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
    """Show the worlds, the presets and the agents."""
    from agents.zoo.registry import AGENTS
    from benchmarks.report.tables import Grid
    from benchmarks.sweeps.learners import LEARNERS

    def first_line(described: Any) -> str:
        return str(described.__doc__ or "").partition("\n")[0].rstrip(".")

    listed = {
        "world": {name: summary for name, (_, summary) in (WORLDS | SHIELD_WORLDS).items()},
        "preset": {n: first_line(sys.modules[p.__module__]) for n, p in worlds.PRESETS.items()},
        "agent": {name: first_line(agent) for name, agent in AGENTS.items()},
        "learner": LEARNERS,
    }
    _show(*(Grid("", [kind, ""], [*map(list, some.items())]) for kind, some in listed.items()))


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
