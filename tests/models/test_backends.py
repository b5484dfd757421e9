import subprocess
import sys

import pytest

from xrsst._errors import MissingPackageError
from xrsst.models import IceStream, Stokes
from xrsst.models._backends import naming_mismatch


def test_missing_firedrake_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "firedrake", None)
    with pytest.raises(MissingPackageError, match=r"scripts/firedrake\.sh"):
        Stokes(backend="firedrake")


def test_missing_icepack_warns_off_pypi(monkeypatch):
    monkeypatch.setitem(sys.modules, "icepack", None)
    with pytest.raises(MissingPackageError, match=r"icepack\.github\.io.*Do not run"):
        IceStream(backend="icepack")


def test_the_unrelated_icepack_is_named(monkeypatch, tmp_path):
    (tmp_path / "icepack").mkdir()
    (tmp_path / "icepack" / "__init__.py").write_text("raise SystemExit('must not be imported')")
    monkeypatch.delitem(sys.modules, "icepack", raising=False)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(MissingPackageError, match=r"unrelated file archiver.*pip uninstall"):
        IceStream(backend="icepack")


@pytest.mark.parametrize(
    ("module", "source", "raised"),
    [
        ("icepack.calculus", "2 + None", MissingPackageError),
        ("xrsst.models", "2 + None", TypeError),
        ("icepack.meshing", "import a_dependency_that_is_absent", ModuleNotFoundError),
    ],
)
def test_only_a_failure_within_icepack_is_called_a_mismatch(module, source, raised):
    with pytest.raises(raised), naming_mismatch():
        exec(source, {"__name__": module})


def test_only_the_flow_models_need_scikit_fem():
    script = """
import sys
sys.modules["skfem"] = None
from xrsst.models import *
assert not {"firedrake", "scipy.optimize", "dask.array"} & set(sys.modules)
simulate(Poisson(), runs=1)
Stokes(cells=(4, 2)).solve([0])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[models]"' in done.stderr.splitlines()[-1]
