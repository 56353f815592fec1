"""Which code a trial's config names, found without importing any of it."""

import gymnasium as gym

from benchmarks.sweeps import packages
from benchmarks.sweeps.sweep import Entry

_OURS = {"ase_gym", "agents", "benchmarks"}


def _known_packages() -> set[str]:
    """Return ours, and those that hold a registered environment."""
    known = _OURS | set(packages.OWNERS.values())
    for spec in gym.registry.values():
        if isinstance(spec.entry_point, str):
            known.add(spec.entry_point.partition(":")[0].partition(".")[0])
    return known


def foreign_names(entry: Entry) -> list[str]:
    """Return each `module:name` that running an entry would import from any other package."""
    world = entry.world
    log_env = (world.log or {}).get("env", "")
    env_ids = [env_id for env_id in (world.env, log_env) if ":" in env_id]
    objects = [name for name in (world.prior or "", entry.name) if ":" in name]
    objects += world.wrappers
    known = _known_packages()

    def is_known(name: str) -> bool:
        return name.partition(":")[0].partition(".")[0] in known

    def is_plain(name: str) -> bool:
        """A path of attributes can lead out of a package, to whatever that has imported."""
        return name.partition(":")[2].isidentifier()

    foreign = [env_id for env_id in env_ids if not is_known(env_id)]
    foreign += [name for name in objects if not (is_known(name) and is_plain(name))]
    return list(dict.fromkeys(foreign))
