"""The examples and the docs' code run as they are written."""

import re
import runpy
import shlex

import pytest
from click.testing import CliRunner
from support import ROOT

import jaxsae
from jaxsae.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks(page, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("name", ["first-steps", "poverty-map"])
def test_the_tutorials_commands(name, tmp_path):
    (block,) = blocks(ROOT / f"docs/tutorials/{name}.md", "sh")
    for line in block.replace("\\\n", "").splitlines():
        result = CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
    assert {".xlsx", ".html"} <= {path.suffix for path in tmp_path.iterdir()}


def test_the_manual_lists_every_public_name():
    listed = "".join(page.read_text() for page in (ROOT / "docs/api").glob("*.md"))
    assert set(re.findall(r"::: jaxsae\.(\w+)", listed)) == set(jaxsae.__all__)


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_examples(script, capsys):
    runpy.run_path(str(script))
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
