"""The examples in the README and the docs run, and their links lead somewhere."""

import json
import os
import re
import shlex
from importlib.util import find_spec

import pytest

import agents
import ase_gym
import benchmarks
from agents.certify.analogies.confidence import counting_bound
from tests.helpers import ROOT, python

PAGES = {page.name: page for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))}


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text("utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name, "python")])
def test_examples_run(name, tmp_path):
    if package := {"rules.md": "minigrid"}.get(name):
        pytest.importorskip(package)
    needs = {block: re.match(r"# needs (\w+)\n", block) for block in blocks(name, "python")}
    code = [block for block, need in needs.items() if not need or find_spec(need[1])]
    settings = {**os.environ, "PYTHONIOENCODING": "utf-8", "MINARI_DATASETS_PATH": str(tmp_path)}
    for block in code:
        if file := re.match(r"# (\w+\.py)\n", block):
            (tmp_path / file[1]).write_text(block, "utf-8")
    # A file is imported by the blocks that need it.
    code = [block for block in code if not re.match(r"# \w+\.py\n", block)]
    (tmp_path / "page.py").write_text("\n".join(code), "utf-8")
    commands = [line for block in blocks(name, "sh") for line in block.splitlines()]
    runs = [
        ("-m", "benchmarks", *shlex.split(line)[1:])
        for line in commands
        if line.startswith("ase-bench")
    ]
    printed = ""
    for arguments in (("page.py",), *runs):
        done = python(*arguments, cwd=tmp_path, env=settings)
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    if len(code) < sum(not re.match(r"# \w+\.py\n", block) for block in needs):
        pytest.skip("an example needs a package that is not installed")
    # An output is shown in a block of its own, or as a comment on a lone `print`.
    shown = blocks(name, "text") if name in ("README.md", "tutorial.md", "agents.md") else []
    for output in shown + re.findall(r"^print\(.*\)  # (.*)", "\n".join(code), re.M):
        assert " ".join(output.split()) in " ".join(printed.split())


def test_the_example_config_runs(tmp_path):
    (tmp_path / "sweep.toml").write_text(blocks("benchmarks.md", "toml")[0], "utf-8")
    results = benchmarks.run(tmp_path / "sweep.toml", out=tmp_path / "out", seeds=1, report=False)
    assert len(list(results.rows())) == 6


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", PAGES[name].read_text("utf-8")):
        file = PAGES[name].parent / target if target else PAGES[name]
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_rules_for_minigrid_take_twenty_lines():
    lines = [line for line in blocks("rules.md", "python")[0].splitlines() if line.strip()]
    assert len(lines) <= 20


def test_the_table_of_counts():
    counts = " | ".join(str(counting_bound(500, tau, 0.01)) for tau in (0.5, 0.3, 0.2, 0.1, 0.03))
    assert f"| {counts} |" in PAGES["guarantee.md"].read_text("utf-8")


def test_ci_calls_the_readmes_test_command():
    (command,) = [
        line
        for block in blocks("README.md", "sh")
        for line in block.splitlines()
        if "pytest" in line
    ]
    assert command in (ROOT / ".ci/run").read_text()


def test_the_readmes_pictures_are_small():
    pictures = re.findall(r"docs/images/[\w.-]+", PAGES["README.md"].read_text("utf-8"))
    assert len(pictures) == 1 and sum((ROOT / name).stat().st_size for name in pictures) < 1e6


@pytest.mark.slow
def test_the_site_has_search_formulas_and_every_public_name(tmp_path):
    pytest.importorskip("material")
    done = python("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    proof = (tmp_path / "guarantee.html").read_text("utf-8")
    assert proof.count("<math") == PAGES["guarantee.md"].read_text("utf-8").count("\n$$") > 0
    assert "\\frac" not in proof
    found = {
        entry["location"]
        for entry in json.loads((tmp_path / "search/search_index.json").read_bytes())["docs"]
    }
    for package in (ase_gym, ase_gym.presets, agents, benchmarks):
        for name in set(package.__all__) - {"presets"}:
            assert f"reference/{package.__name__}.html#{package.__name__}.{name}" in found
    assert "reference/agents.html#agents.Shield.learn" in found
    for page in tmp_path.rglob("*.html"):
        assert not re.findall(
            r'<(?:script|link|img)[^>]*(?:src|href)="http', page.read_text("utf-8")
        )
