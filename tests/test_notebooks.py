import re
import runpy
from pathlib import Path

import nbformat
import pytest
from firedrake_needed import skip_without

FOLDER = Path(__file__).parents[1] / "notebooks"
every_notebook = pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)
REFRESH = "run: python notebooks/refresh.py"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def text(notebook):
    shown = (out.get("text") or out.data["text/plain"] for out in outputs(notebook))
    return "\n".join(part for part in shown if not part.startswith("<Figure"))


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def tokens(notebook):
    """Words, and numbers as numbers."""
    parts = re.findall(r"(-?\d+(?:\.\d+)?)|([^\W\d]+)", text(notebook))
    return [word or float(number) for number, word in parts]


def assert_clean(notebook):
    assert [out for out in outputs(notebook) if out.get("name") == "stderr"] == []
    assert not re.search(r"Warning|(?<!\w)/\w+/\w+|\w:\\|127\.0\.0\.1", text(notebook))


@every_notebook
def test_it_runs_and_shows_what_is_stored(path):
    stored, refresh = nbformat.read(path, as_version=4), runpy.run_path(FOLDER / "refresh.py")
    for package in stored.metadata.get("needs", {}).get("packages", ()):
        skip_without(package)
    if problems := refresh["lacking"](path):
        pytest.skip(problems[0])
    fresh = refresh["executed"](path)
    assert_clean(fresh)
    assert figures(fresh) == figures(stored) > 0, REFRESH
    found = ["embedded" if token == "icepack" else token for token in tokens(fresh)]
    expected = [t if isinstance(t, str) else pytest.approx(t, rel=0.02) for t in tokens(stored)]
    assert found == expected, REFRESH


@every_notebook
def test_what_is_stored_is_small_clean_and_labelled(path):
    notebook = nbformat.read(path, as_version=4)
    assert path.stat().st_size < 300_000
    assert_clean(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), REFRESH
    is_real = "data" in notebook.metadata.get("needs", {})
    assert ("**real**" if is_real else "**synthetic**") in notebook.cells[0].source
    for cell in notebook.cells:
        prose = cell.source if cell.cell_type == "markdown" else ""
        links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
        assert [link for link in links if not (FOLDER / link).exists()] == []


def test_refreshing_keeps_a_notebook_that_cannot_run(tmp_path, monkeypatch, capsys):
    stored = (FOLDER / "5_ross_ice_shelf.ipynb").read_bytes()
    (copy := tmp_path / "ross.ipynb").write_bytes(stored)
    monkeypatch.setenv("XRSST_TEST_DATA", str(tmp_path))
    monkeypatch.setattr("sys.argv", ["refresh.py", str(copy)])
    runpy.run_path(FOLDER / "refresh.py", run_name="__main__")
    assert "XRSST_TEST_DATA does not" in capsys.readouterr().out
    assert copy.read_bytes() == stored
