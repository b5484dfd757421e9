"""Every `python` and `sh` block of the manual runs, and every `text` block is real output."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import xrsst

ROOT = Path(__file__).parents[1]
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CONTRIBUTING.md", *MANUAL]
#: The page that says that it shows all of a command's output.
ANNOTATED = ROOT / "docs" / "start.md"


def blocks(page):
    return re.findall(r"^```(python|sh|text)\n(.*?)^```", page.read_text(), re.S | re.M)


def words(text):
    return " ".join(text.split())


@pytest.mark.filterwarnings("error::xrsst.ReliabilityWarning")
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run_without_warnings_and_print_what_is_shown(
    page, tmp_path, monkeypatch, capsys
):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names, printed, shown = {"__name__": __name__}, [], []
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            printed.append(capsys.readouterr().out)
        elif language == "sh":
            done = subprocess.run(["bash", "-euc", code], capture_output=True, text=True)
            assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
            printed.append(done.stdout)
        else:
            assert words(code) in words(printed[-1]), f"It now prints:\n{printed[-1]}"
            shown.append(code)
    if page == ANNOTATED:
        assert words(" ".join(shown)) == words(printed[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    assert [page for page in MANUAL if f"docs/{page.name}" not in README.read_text()] == []


def test_the_api_page_has_every_public_module():
    shown = re.findall(r"automodule:: (\S+)", (ROOT / "docs" / "api.md").read_text())
    public = [getattr(xrsst, name) for name in xrsst.__all__]
    assert set(shown) == {"xrsst", *(each.__name__ for each in public if type(each) is type(xrsst))}
