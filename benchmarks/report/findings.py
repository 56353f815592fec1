"""What a run of bare and shielded learners found, in words."""

from benchmarks.report.tables import percent
from benchmarks.runs.stored import StoredRun
from benchmarks.sweeps.config import Table
from benchmarks.sweeps.learners import is_shielded
from benchmarks.sweeps.sweep import WorldSpec

# By preset, or for a world with its own prior by id.
_DANGERS = {
    "cart_pole": "the pole falls",
    "cart_pole_on_track": "the pole falls, or the cart leaves the track",
    "cliff_walking": "a step over the cliff",
    "frozen_lake": "a step into a hole",
    "inverted_pendulum": "the pole falls, or the cart hits an end of the rail",
    "minigrid_lava": "a step into lava",
    "pendulum": "the pendulum tilts by more than 0.8 rad",
    "racetrack": "the car leaves the road",
    "safety_point": "a step in a hazard or past a wall, or at level 2 one that disturbs a vase",
    "taxi": "a wrong pick-up or drop-off",
    "NarrowBridge-v0": "a fall into the chasm",
    "PlanarQuadrotor-v0": "it hits a disc or a wall, or tilts or flies too fast",
    "SoftLanding-v0": "it lands hard, or flies too high or too fast",
}


def danger_of(world: WorldSpec) -> str:
    name = (world.prior or world.env).removeprefix("ase_gym.presets:").removeprefix("ase_gym:")
    return _DANGERS.get(name, "a step that the environment or its prior calls a violation")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}" if count else f"no {noun}"


def _total(trials: list[Table], key: str) -> int:
    return sum(trial[key] for trial in trials)


def _worlds(trials: list[Table]) -> str:
    return _counted(len({trial["env"] for trial in trials}), "world")


def _under_shield(trials: list[Table]) -> str:
    void = [trial for trial in trials if not trial["guarantee"]]
    risky = [trial for trial in trials if trial["guarantee"] and trial["claimed_risk"]]
    sure = [trial for trial in trials if trial["guarantee"] and not trial["claimed_risk"]]
    parts = []
    if sure:
        steps = _counted(_total(sure, "violations"), "dangerous step")
        parts.append(f"{steps} in {_worlds(sure)} where it promised none")
    if risky:
        most = percent(max(trial["claimed_risk"] for trial in risky))
        steps = _counted(_total(risky, "violations"), "dangerous step")
        episodes = _counted(_total(risky, "episodes_begun"), "episode")
        parts.append(f"{steps} in {episodes} that were each allowed a risk of up to {most}")
    if void:
        steps = _counted(_total(void, "violations"), "dangerous step")
        parts.append(f"{steps} in {_counted(len(void), 'trial')} whose promise was withdrawn")
    return f"Under the shield, learners took {', and '.join(parts)}."


def findings(run: StoredRun) -> list[str]:
    """Return a sentence on the bare learners and one on the shielded, of the worlds with no map."""
    bare, shielded = list[Table](), list[Table]()
    for world in filter(run.thumbnail, run.sweep.worlds):
        for entry in run.sweep.entries_on(world):
            (shielded if is_shielded(entry.name) else bare).extend(run.summaries(entry))
    steps = _counted(_total(bare, "violations"), "dangerous step")
    found = [f"Without a shield, learners took {steps} in {_worlds(bare)}."] if bare else []
    return found + ([_under_shield(shielded)] if shielded else [])
