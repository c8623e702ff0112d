"""The examples and the docs' code run as they are written."""

import re
import runpy
import shlex

import pytest
from click.testing import CliRunner
from support import ROOT

from jaxsae.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


def test_the_tutorials_commands(tmp_path):
    for line in blocks(ROOT / "docs/tutorial.md", "sh")[0].replace("\\\n", "").splitlines():
        assert (
            CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False).exit_code == 0
        )
    assert {"estimates.xlsx", "report.html"} <= {path.name for path in tmp_path.iterdir()}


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
