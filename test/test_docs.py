"""The docs' links lead somewhere, and the parameters and messages that they name exist."""

import ast
import re
from pathlib import Path

import pytest

from dlio_py.config.loader import parameters
from dlio_py.config.schema import Config, LidarConfig

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@each_page
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{name}#{anchor}"


@each_page
def test_parameters(page):
    known = {name for name, _, _ in parameters(Config(lidars={"<name>": LidarConfig()}))}
    groups = "|".join({name.rpartition(".")[0] for name in known})
    named = set(re.findall(rf"`((?:{groups})\.\w+)[`:]", prose(page).replace("lidars.main.", "lidars.<name>.")))
    files = {name for name in named if name.endswith((".py", ".dlio", ".pcd", ".yaml", ".pgm", ".png"))}
    assert named - files - {"lidars.<name>.refined_extrinsic"} <= known


@each_page
def test_source_files(page):
    sources = [path for folder in ("dlio_py", "test", "bench", "examples") for path in (ROOT / folder).rglob("*.py")]
    for name in re.findall(r"`([\w/]+\.py)\b", prose(page)):
        assert any(path.match(name) for path in sources), name


def test_troubleshooting_quotes_real_messages():
    sources = [*ROOT.glob("dlio_py/**/*.py"), *ROOT.glob("launch/*.py")]
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    texts = "\n".join(node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str))
    quotes = re.findall(r'"([^"]+)"', prose(ROOT / "docs/troubleshooting.md"))
    assert len(quotes) > 100
    assert not [part for quote in quotes for part in quote.split(" ... ") if part not in texts]
