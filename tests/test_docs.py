"""The examples and the docs' code run as they are written."""

import re
import runpy
import shlex

import pandas as pd
import pytest
from click.testing import CliRunner
from support import ROOT

import jaxsae
from jaxsae import methods
from jaxsae.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(methods, "_OFFERED", methods.all_methods())  # a page adds one


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_blocks(page, capsys):
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out


def run_commands(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        if line.startswith("jaxsae "):
            words = shlex.split(line, comments=True)[1:]
            result = CliRunner().invoke(main, words, catch_exceptions=False)
            assert result.exit_code == 0, result.stderr


@pytest.mark.parametrize(
    "name", ["README", "docs/tutorials/first-steps", "docs/tutorials/poverty-map"]
)
def test_commands_run_as_typed(name, tmp_path):
    run_commands(ROOT / f"{name}.md")
    assert {".xlsx", ".html"} <= {path.suffix for path in tmp_path.iterdir()}


def test_the_release_tutorial_gives_a_release(tmp_path):
    page = ROOT / "docs/tutorials/release.md"
    exec(*blocks(page, "python"), {})
    (tmp_path / "release.toml").write_text(*blocks(page, "toml"))
    run_commands(page)
    sheet = pd.read_excel("release.xlsx", "release", header=4)
    assert sheet.Level.value_counts()[["area", "region", "all"]].tolist() == [51 * 3, 4 * 3, 3]
    assert {"Wyoming", "South", "United States"} <= set(sheet.Area)
    assert "Born-again Christians" in (tmp_path / "release.html").read_text()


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


def test_the_pages_that_are_made_from_the_code_are_current():
    for path, text in runpy.run_path(str(ROOT / "tools/reference_pages.py"))["pages"]().items():
        assert path.read_text("utf-8") == text, "Run python tools/reference_pages.py."


def test_the_architecture_page_names_files_that_exist():
    files = [path.as_posix() for path in (ROOT / "jaxsae").rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 30
    assert [name for name in named if not any(f.endswith(f"/{name}") for f in files)] == []
