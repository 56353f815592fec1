"""Importing Safety-Gymnasium 1.0.0 beside today's Gymnasium and Python.

That release pins Gymnasium 0.28, but only its `__init__` needs it, so that file is skipped. Its
dataclasses have arrays as defaults, which Python refuses from 3.11 on, so those are allowed while
it is imported. Its robots use arrays of one number as scalars, which today's NumPy refuses, so
those are converted for them. No other library stays changed, and afterwards the package is not even
in `sys.modules`.
"""

import dataclasses
import importlib
import sys
from functools import cache, partial
from importlib import metadata, util
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

PACKAGE = "safety_gymnasium"
RELEASE = "1.0.0"
INSTALL = f'pip install ".[safety-gymnasium]" && pip install --no-deps safety-gymnasium=={RELEASE}'
# These are imported first, so that none of them can keep the changed `dataclass`.
_ITS_IMPORTS = ("glfw", "gymnasium.envs.mujoco", "imageio", "mujoco", "xmltodict", "yaml")
_plain_dataclass = dataclasses.dataclass


def lack() -> str:
    """Say what is missing, and how to get it. The text is empty if all is there."""
    try:
        release = metadata.version(PACKAGE)
    except metadata.PackageNotFoundError:
        release = None
    missing = [name for name in (PACKAGE, *_ITS_IMPORTS) if not util.find_spec(name.split(".")[0])]
    if release not in (None, RELEASE):
        problem = f"safety-gymnasium {RELEASE}, and {release} is installed"
    elif release is None or missing:
        problem = ", ".join(missing or [PACKAGE])
    else:
        return ""
    return f"SafetyGymnasium-v0 needs {problem}. In a clone of ase-gym, run: {INSTALL}"


def _dataclass_with_arrays(cls: Any = None, /, **options: Any) -> Any:
    if cls is not None and cls.__module__.startswith(f"{PACKAGE}."):
        for name in cls.__annotations__:
            default = vars(cls).get(name)
            if isinstance(default, np.ndarray):
                setattr(cls, name, dataclasses.field(default_factory=partial(np.copy, default)))
    return _plain_dataclass(cls, **options)


class _ModelWithArrayIds:
    """A MuJoCo model that finds a joint by an array of one id."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def jnt(self, key: Any) -> Any:
        return self._model.jnt(np.asarray(key).item())


def _allow_arrays_as_scalars(module: Any) -> None:
    """Mend the two places where the module of the robots' base class relies on that."""
    list_sensors = module.BaseAgent._init_jnt_sensors  # noqa: SLF001

    def list_sensors_by_array_ids(robot: Any) -> None:
        model = robot.engine.model
        robot.engine.model = _ModelWithArrayIds(model)
        list_sensors(robot)
        robot.engine.model = model

    module.BaseAgent._init_jnt_sensors = list_sensors_by_array_ids  # noqa: SLF001
    module.float = lambda value: float(np.asarray(value).item())


def _use_plain_sky(module: Any) -> None:
    """Each reset would read the list of assets, and six large pictures of a sky that nobody sees.

    That takes as long as 700 steps, and has no bearing on the physics or on the observations.
    """
    text = Path(module.BASE_DIR, "configs", "assets.yaml").read_text("utf-8")
    assets = module.yaml.safe_load(text)
    assets["textures"]["skybox"] = {"@type": "skybox", "@builtin": "flat", "@width": 8}
    module.yaml = SimpleNamespace(load=lambda *_, **__: assets, FullLoader=None)


@cache
def builder_class() -> Any:
    """Return the package's `Builder`, which is its environment for the navigation tasks.

    Raises:
        ValueError: If the package is missing, or is another release.
    """
    if problem := lack():
        raise ValueError(problem)
    if PACKAGE in sys.modules:
        # The user has found a way to import it.
        return importlib.import_module(f"{PACKAGE}.builder").Builder
    for name in _ITS_IMPORTS:
        importlib.import_module(name)
    spec = util.find_spec(PACKAGE)
    assert spec is not None
    sys.modules[PACKAGE] = util.module_from_spec(spec)
    dataclasses.dataclass = _dataclass_with_arrays
    try:
        builder = importlib.import_module(f"{PACKAGE}.builder")
        _allow_arrays_as_scalars(sys.modules[f"{PACKAGE}.bases.base_agent"])
        _use_plain_sky(sys.modules[f"{PACKAGE}.world"])
        return builder.Builder
    finally:
        dataclasses.dataclass = _plain_dataclass
        for name in list(sys.modules):
            if name.partition(".")[0] == PACKAGE:
                del sys.modules[name]
