"""What the site has beyond the files of `docs/`: two READMEs, the API reference, and MathML."""

import html
import re
import runpy
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
PACKAGES = ("ase_gym", "ase_gym.presets", "agents", "agents.sb3", "benchmarks")
PAGES_FROM_OUTSIDE = {"README.md": "index.md", "examples/README.md": "examples.md"}
FIRST = [
    *("Shield", "SafetyFilter", "VectorShield", "make_agent", "load_agent", "Agent"),
    *("Rules", "Physics", "Equations", "Prior", "check", "run", "load"),
]
NO_MEMBERS = "{members: false, inherited_members: false}"
INTERNAL = runpy.run_path(str(ROOT / "docs/site/members.py"))["INTERNAL"]


def reference(name):
    """The source is read and not imported, so the site needs no PyTorch."""
    loader = griffe.GriffeLoader(search_paths=[ROOT])
    # The other packages take their `__version__` from this one.
    loader.load("ase_gym")
    package = loader.load(name)
    lines = [f"# `{name}`", package.docstring.value]
    first = [member for member in FIRST if member in package.exports]
    for member in dict.fromkeys([*first, *package.exports]):
        if f"{name}.{member}" not in PACKAGES:
            # `Agent` has the members that all agents share.
            value = package[member]
            is_agent = value.is_class and any(base.name == "Agent" for base in value.mro())
            options = NO_MEMBERS if is_agent else f"{{filters: ['!^({INTERNAL})$']}}"
            lines.append(f"::: {name}.{member}\n    options: {options}")
    return "\n\n".join(lines)


def on_files(files, config):
    for source, page in PAGES_FROM_OUTSIDE.items():
        text = (ROOT / source).read_text("utf-8")
        text = re.sub(r"\]\((\.\./)?docs/", "](", text)
        files.append(File.generated(config, page, content=text))
    for name in PACKAGES:
        files.append(File.generated(config, f"reference/{name}.md", content=reference(name)))
    return files


def on_page_markdown(markdown, **_):
    for source, page in PAGES_FROM_OUTSIDE.items():
        markdown = re.sub(rf"\]\((\.\./)?{re.escape(source)}", f"]({page}", markdown)
    return markdown


def on_page_content(content, **_):
    def formula(found):
        shown = "block" if found["tag"] == "div" else "inline"
        return found["start"] + convert(html.unescape(found["tex"]), display=shown)

    pattern = r'(?P<start><(?P<tag>div|span) class="arithmatex">)\\[\[(](?P<tex>.*?)\\[\])](?=</)'
    return re.sub(pattern, formula, content, flags=re.S)
