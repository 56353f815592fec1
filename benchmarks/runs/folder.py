"""A run folder: one config, and each of its trials written whole or not at all."""

import json
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import tomli_w

from ase_gym.common import archives, limits
from ase_gym.common.files import DRAFT_SUFFIX, read_text, user_path, write_whole
from ase_gym.drawing.scene import Scene
from benchmarks.sweeps.config import PRESENTATION, Reader, Table
from benchmarks.sweeps.labels import slug
from benchmarks.sweeps.sweep import Sweep, Trial, WorldSpec
from benchmarks.sweeps.trial import FORMAT_VERSION, Damaged, pick, unpack, versions
from benchmarks.sweeps.world_views import Map, Thumbnail, WorldView, is_left_out

_FORMAT, _LOCK = "ase-gym run", ".lock"


def _manifest_of(config: Table) -> str:
    packages = {"python": platform.python_version(), **versions()}
    manifest = {"format": _FORMAT, "format_version": FORMAT_VERSION, "versions": packages}
    return json.dumps({**manifest, "config": config}, indent=1)


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = user_path(path)
        self._manifest = self.path / "run.json"

    def sweep(self) -> Sweep:
        """Return the sweep that the folder belongs to."""
        if not self._manifest.is_file():
            raise ValueError(f"{self.path} is not a run folder: it has no run.json")
        try:
            manifest = json.loads(read_text(self._manifest, limits.CONFIG_BYTES))
            kind, version = manifest["format"], int(manifest["format_version"])
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
            raise ValueError(f"{self._manifest} is damaged: {error}") from None
        if kind != _FORMAT:
            raise ValueError(f"{self._manifest} was not written by ase-bench")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has format version {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade ase-gym"
            )
        return Sweep(Reader(str(self._manifest)).read(manifest.get("config")))

    @staticmethod
    def require_room_for(config: Table) -> None:
        """Refuse, before any work, a config that could be written and not read back."""
        for write in (_manifest_of, tomli_w.dumps):
            size = len(write(config).encode())
            limits.require("the config with its layouts", size, "bytes", limits.CONFIG_BYTES)

    def _refuse_others(self, config: Table) -> None:
        if self._manifest.exists():
            stored, new = self.sweep(), Sweep(config)
            # Worlds and agents may be added, as a release does to the gallery.
            kept = {
                **dict.fromkeys(PRESENTATION, True),
                "worlds": all(world in new.worlds for world in stored.worlds),
                "agents": all(
                    entry in new.entries_on(entry.world)
                    for entry in stored.entries
                    if entry.world in new.worlds
                ),
            }
            same = {key: config[key] == stored.config.get(key) for key in config} | kept
            differing = [key for key in config if not same[key]]
            if differing:
                raise ValueError(
                    f"{self.path} holds a run with different {' and '.join(differing)}; "
                    "choose another folder, or repeat its config.toml"
                )
        elif self.path.is_file():
            raise ValueError(f"{self.path} is a file; choose a new or empty folder")
        elif self.path.exists() and any(
            not file.name.startswith(".") for file in self.path.iterdir()
        ):
            raise ValueError(f"{self.path} holds other files; choose a new or empty folder")

    @contextmanager
    def claim(self, config: Table) -> Iterator[None]:
        """Hold the folder for one run of `config`. The lock dies with the process."""
        import filelock

        self._refuse_others(config)
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.path / _LOCK).acquire(timeout=0)
        except filelock.Timeout:
            raise ValueError(f"another run is using {self.path}; wait for it to end") from None
        with lock:
            self._refuse_others(config)
            for draft in self.path.rglob(f".*{DRAFT_SUFFIX}"):
                draft.unlink(missing_ok=True)
            if is_new := not self._manifest.exists() or self.sweep().config != config:
                write_whole(self._manifest, _manifest_of(config))
            if is_new or not (self.path / "config.toml").exists():
                write_whole(self.path / "config.toml", tomli_w.dumps(config))
            yield

    def trial_file(self, trial: Trial) -> Path:
        return self.path / "trials" / trial.file_name

    def failure_file(self, trial: Trial) -> Path:
        return (self.path / "failures" / trial.file_name).with_suffix(".txt")

    def _world_file(self, world: WorldSpec) -> Path:
        return self.path / "worlds" / f"{slug(world.label)}.npz"

    def store_view(self, world: WorldSpec, view: WorldView) -> None:
        """A machine that lacks a package leaves alone the picture that another has stored."""
        if isinstance(view, Map):
            arrays = {**view.scene._asdict(), "n_actions": view.n_actions}
        else:
            arrays = view._asdict()
            with suppress(FileNotFoundError, Damaged):
                if view.remark and not is_left_out(self.view(world)):
                    return
        write_whole(self._world_file(world), archives.pack(arrays))

    def view(self, world: WorldSpec) -> WorldView:
        """Return what a report shows of a world, without making the world."""
        stored = unpack(file := self._world_file(world))
        if "picture" in stored:
            picture, kind, remark = pick(file, stored, Thumbnail._fields)
            if picture.dtype != np.uint8 or picture.shape[2:] != (3,):
                raise Damaged(f"{file} is damaged (it holds no picture)")
            return Thumbnail(picture, str(kind), str(remark))
        tiles, cells, start, goals, n_actions = pick(file, stored, (*Scene._fields, "n_actions"))
        return Map(Scene(tiles, cells, int(start), goals), int(n_actions))
