"""The examples in the README and the docs run, and their links lead somewhere."""

import ast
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
PAGES["examples/README.md"] = ROOT / "examples/README.md"
FILE_NAME = re.compile(r"# (\w+\.py)\n")


def blocks(name, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text("utf-8"), re.M | re.S)


def commands(name):
    """Return the arguments of each `ase-bench` line that a page's `sh` blocks hold."""
    lines = "".join(blocks(name, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("ase-bench")]


def can_run(block):
    need = re.match(r"# needs (\w+)\n", block)
    return not need or find_spec(need[1]) is not None


def output_of(name, folder):
    """Run a page's Python blocks as one script, and then its commands."""
    script = []
    for block in filter(can_run, blocks(name, "python")):
        # A block that begins with a file's name is imported by the others.
        if file := FILE_NAME.match(block):
            (folder / file[1]).write_text(block, "utf-8")
        else:
            script.append(block)
    (folder / "page.py").write_text("\n".join(script), "utf-8")
    settings = {**os.environ, "PYTHONIOENCODING": "utf-8", "MINARI_DATASETS_PATH": str(folder)}
    runs = [["page.py"]] + [["-m", "benchmarks", *arguments] for arguments in commands(name)]
    printed = ""
    for arguments in runs:
        done = python(*arguments, cwd=folder, env=settings)
        assert done.returncode == 0, done.stderr
        printed += done.stdout
    return printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in PAGES if blocks(name, "python") or blocks(name, "text")]
)
def test_examples_print_what_their_page_shows(name, tmp_path):
    if name == "rules.md":
        pytest.importorskip("minigrid")
    printed = output_of(name, tmp_path)
    if not all(map(can_run, blocks(name, "python"))):
        pytest.skip("an example needs a package that is not installed")
    # An output is shown in a block of its own, or as a comment on a lone `print`.
    comments = re.findall(r"^print\(.*\)  # (.*)", "\n".join(blocks(name, "python")), re.M)
    for output in blocks(name, "text") + comments:
        assert " ".join(output.split()) in " ".join(printed.split())


def string_constants():
    """Return all strings of the library's source, with the parts of each message joined."""
    found = []
    for package in ("ase_gym", "agents", "benchmarks"):
        for file in (ROOT / package).rglob("*.py"):
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    found.append(node.value)
    return "\n".join(found)


def test_the_page_of_cures_quotes_real_messages():
    page = PAGES["troubleshooting.md"].read_text("utf-8")
    rows = "\n".join(line for line in page.splitlines() if line.startswith("|"))
    quotes = re.findall(r"\*([^*|]+)\*", rows)
    messages = string_constants()
    assert len(quotes) > 30
    assert [quote for quote in quotes if quote not in messages] == []


def test_the_page_of_cures_has_every_warning():
    page = PAGES["troubleshooting.md"].read_text("utf-8")
    members = {name: getattr(agents, name) for name in agents.__all__}
    classes = {name: member for name, member in members.items() if isinstance(member, type)}
    names = [name for name, member in classes.items() if issubclass(member, Warning)]
    assert "PriorContradiction" in names
    assert [name for name in names if f"| `{name}`" not in page] == []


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
    assert f"| {counts} |" in PAGES["proof-prior.md"].read_text("utf-8")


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
    proof = (tmp_path / "proof-prior.html").read_text("utf-8")
    assert proof.count("<math") == PAGES["proof-prior.md"].read_text("utf-8").count("\n$$") > 0
    assert "\\frac" not in proof
    found = {
        entry["location"]
        for entry in json.loads((tmp_path / "search/search_index.json").read_bytes())["docs"]
    }
    for package in (ase_gym, ase_gym.presets, agents, benchmarks):
        for name in set(package.__all__) - {"presets"}:
            assert f"reference/{package.__name__}.html#{package.__name__}.{name}" in found
    assert "reference/agents.html#agents.Shield.learn" in found
    # A docstring's example that is not recognised as code is shown as a quotation.
    for page in tmp_path.glob("reference/*.html"):
        assert "<blockquote" not in page.read_text("utf-8")
    for page in tmp_path.rglob("*.html"):
        assert not re.findall(
            r'<(?:script|link|img)[^>]*(?:src|href)="http', page.read_text("utf-8")
        )
