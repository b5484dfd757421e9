"""The package as a whole: its public names, its accessor, and the direction of its imports."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from reference import record

import xrsst
from xrsst._errors import require

ROOT = Path(xrsst.__file__).parent
SHARED = {"_errors", "_store", "_units", "_version"}
STATISTICS = {"engine", "_input", "banks", "noise", "diagnostics"}
MAY_IMPORT = {
    **dict.fromkeys([*SHARED, "engine", "products", "models"], frozenset()),
    "_input": {"engine"},
    "banks": {"engine"},
    "noise": {"engine", "_input", "banks"},
    "diagnostics": STATISTICS,
    "plot": STATISTICS,
    "workflow": {*STATISTICS, "products"},
    "_accessor": {"diagnostics", "products", "plot"},
    "paper": {*STATISTICS, "models", "plot", "xrsst"},
    "cli": {"workflow", "diagnostics", "models", "paper", "plot"},
    "__init__": {*STATISTICS, "_accessor", "models", "products"},
    "__main__": {"cli"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", sorted(ROOT.rglob("*.py")), ids=lambda p: str(p.relative_to(ROOT)))
def test_imports_run_one_way(path):
    layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
    names = [name.split(".") for name in imported(path)]
    used = {[*name, "xrsst"][1] for name in names if name[0] == "xrsst"}
    assert {u if u in MAY_IMPORT else "xrsst" for u in used} <= {layer, *SHARED, *MAY_IMPORT[layer]}
    assert layer != "engine" or "xarray" not in {name[0] for name in names}


def test_importing_loads_nothing_heavy():
    heavy = "numba dask.array scipy.stats scipy.optimize skfem matplotlib pyproj distributed zarr"
    code = f"import sys, xrsst.cli; print([m for m in {heavy.split()} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r'pip install "\.\[geo\]"'):
        require("no_such_package", "geo")


PUBLIC = [
    getattr(module, name)
    for module in (xrsst, xrsst.banks, xrsst.noise, xrsst.models)
    for name in module.__all__
    if callable(getattr(module, name))
]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__name__)
def test_public_docstrings_name_every_parameter(function):
    assert function.__doc__
    if inspect.isfunction(function):
        for name in inspect.signature(function).parameters:
            assert name in function.__doc__


def test_docstring_examples_hold():
    names = [m.name for m in pkgutil.walk_packages(xrsst.__path__, "xrsst.")]
    results = [
        doctest.testmod(importlib.import_module(n))
        for n in names
        if "firedrake" not in n and "icepack" not in n
    ]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.mark.parametrize(
    "name",
    sorted(set(xrsst.__all__) - {"__version__", "banks", "noise", "models", "open_velocity"}),
)
def test_the_accessor_mirrors_the_functions(name):
    expected = list(inspect.signature(getattr(xrsst, name)).parameters.values())[1:]
    for data in (record(), record().residual):
        assert list(inspect.signature(getattr(data.sst, name)).parameters.values()) == expected


def test_a_variable_called_sst_is_not_hidden():
    data = record()
    xr.testing.assert_identical(data.sst.eprocess(), xrsst.eprocess(data))
    data["sst"] = data.residual + 15
    xr.testing.assert_identical(data.sst, data["sst"])
    assert data.sst.sst.eprocess(sigma=1).rejected
    assert xrsst.eprocess(data).n_obs == 200
    assert data.set_coords("sst").residual.sst.mean() > 14
