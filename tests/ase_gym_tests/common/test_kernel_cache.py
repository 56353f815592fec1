import ast
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

from ase_gym.common.kernel_cache import kernel_sources
from tests.helpers import ROOT

CALLEE = "from ase_gym.common.compiled import inner\n@inner\ndef answer():\n    return {}\n"
CALLER = """from ase_gym.callee import answer
from ase_gym.common.compiled import kernel
@kernel
def ask():
    return answer()
print(ask(), len(ask.stats.cache_hits))
"""


@pytest.mark.slow
def test_an_edit_to_a_kernel_in_another_file_is_noticed(tmp_path):
    package = tmp_path / "ase_gym"
    shutil.copytree(ROOT / "ase_gym", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "caller.py").write_text(CALLER)

    def run(answer, bounds_check="0"):
        (package / "callee.py").write_text(CALLEE.format(answer))
        variables = {**os.environ, "NUMBA_BOUNDSCHECK": bounds_check}
        command = [sys.executable, "-m", "ase_gym.caller"]
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True).split()

    assert run(1) == ["1", "0"]
    assert run(1) == ["1", "1"]
    assert run(22) == ["22", "0"]
    assert run(22, bounds_check="1") == ["22", "0"]


def imported_from(path):
    """Return, for each name that a file imports from this project, the file that it comes from."""
    origins = {}
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("ase_gym", "agents")):
            for alias in node.names:
                origin = ROOT.joinpath(*node.module.split("."))
                module = origin / alias.name if origin.is_dir() else origin
                origins[alias.asname or alias.name] = module.with_suffix(".py")
    return origins


def test_kernels_read_only_from_the_files_that_key_the_cache():
    sources = kernel_sources()
    read = set()
    for path in sources:
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        origins = imported_from(path)
        for value in vars(module).values():
            if isinstance(value, Dispatcher) and value.py_func.__module__ == module.__name__:
                read |= {origins[name] for name in origins.keys() & value.py_func.__code__.co_names}
                for kind in value.py_func.__annotations__.values():
                    if hasattr(kind, "_fields"):
                        read.add(Path(sys.modules[kind.__module__].__file__))
    assert len(read) > 5
    assert read <= set(sources)
