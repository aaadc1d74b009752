"""The manual's examples and the notebooks run as written."""

import inspect
import os
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest
from matplotlib import pyplot

import jaxplat as jp
from jaxplat.cli.main import main, parser
from tests.trials_for_tests import quietly

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = [
    pytest.param(path, marks=[pytest.mark.slow] * ("paper" in path.stem))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb"))
]


def examples(page):
    """Each block's language and text, and whether to run it: one after `<!-- not run: why -->` is only parsed."""
    blocks = re.findall(r"(<!-- not run: .*?-->\n)?```(python|sh|toml)\n(.*?)```", page.read_text(), re.DOTALL)
    return [(language, text, not skipped) for skipped, language, text in blocks]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    """A page's blocks share a folder and their names. A TOML block is saved under the name in its first line."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    names = {}
    for language, text, runs in examples(page):
        if language == "toml":
            Path(text.split()[1]).write_text(text)
        elif language == "python":
            code = compile(text, page.name, "exec")
            with quietly():
                exec(code if runs else "", names)
        else:
            for line in re.findall(r"^jaxplat (.*)", text.replace("\\\n", " "), re.MULTILINE):
                words = shlex.split(line, comments=True)
                assert main(words) == 0 if runs else parser().parse_args(words).run
    pyplot.close("all")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPLAT_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    book = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path, timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in book.cells for output in cell.get("outputs", []))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    public = [name for name, value in vars(jp).items() if not name.startswith("_") and not inspect.ismodule(value)]
    assert [name for name in [*public, *jp.plots.__all__] if not re.search(rf"[`.]{name}\b", reference)] == []
