"""The package as a whole: its public names, its accessor, and the direction of its imports."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from reference import record

import xrsst
from xrsst._errors import require
from xrsst.noise._null import NULLS

ROOT = Path(xrsst.__file__).parent
SHARED = {"_errors", "_lock", "_netcdf3", "_store", "_units", "_version"}
STATISTICS = {"engine", "_input", "_roles", "banks", "betting", "noise", "diagnostics"}
MAY_IMPORT = {
    **dict.fromkeys([*SHARED, "engine", "products", "models"], frozenset()),
    "_input": {"engine"},
    "_roles": {"engine", "_input"},
    "banks": {"engine"},
    "betting": {"engine", "banks"},
    "noise": {"engine", "_input", "_roles", "banks", "betting"},
    "diagnostics": STATISTICS,
    "regions": {*STATISTICS, "products"},
    "ensembles": {*STATISTICS, "products", "regions"},
    "plot": {*STATISTICS, "regions"},
    "reporting": {"_roles", "engine", "diagnostics", "regions", "plot"},
    "workflow": {*STATISTICS, "products", "regions", "ensembles", "reporting"},
    "_accessor": {"diagnostics", "ensembles", "products", "plot", "regions", "workflow"},
    "paper": {*STATISTICS, "models", "plot", "xrsst"},
    "cli": {"workflow", "regions", "reporting", "noise", "models", "paper"},
    "__init__": {
        *STATISTICS,
        "_accessor",
        "ensembles",
        "models",
        "products",
        "regions",
        "reporting",
        "workflow",
    },
    "__main__": {"cli"},
}
MODULES = sorted(ROOT.rglob("*.py"))


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", MODULES, ids=lambda p: str(p.relative_to(ROOT)))
def test_imports_run_one_way(path):
    layer = path.relative_to(ROOT).parts[0].removesuffix(".py")
    names = [name.split(".") for name in imported(path)]
    used = {[*name, "xrsst"][1] for name in names if name[0] == "xrsst"}
    assert {u if u in MAY_IMPORT else "xrsst" for u in used} <= {layer, *SHARED, *MAY_IMPORT[layer]}
    assert layer != "engine" or "xarray" not in {name[0] for name in names}


def test_leading_underscores_follow_one_rule():
    """A package that exports names hides all its modules, and one that exports none hides none.

    Any other name with an underscore stays in its own module.
    """
    for path in MODULES:
        package = importlib.import_module(".".join(path.parent.relative_to(ROOT.parent).parts))
        assert path.stem.startswith("__") or path.stem.startswith("_") == bool(package.__all__), (
            path
        )
        for *module, name in (name.split(".") for name in imported(path) if "xrsst" in name):
            is_module = ROOT.parent.joinpath(*module, f"{name}.py").exists()
            assert is_module or not re.match("_[^_]", name), path


def outside(folder):
    for path in MODULES:
        if path.parent.name != folder:
            yield from ((path, node) for node in ast.walk(ast.parse(path.read_text())))


def test_only_the_engine_knows_where_a_sum_lies():
    for path, node in outside("engine"):
        if isinstance(node, ast.ImportFrom):
            assert not {a.name for a in node.names} & {"COUNT", "SQUARES", "WEIGHT", "SCORE"}, path
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value).endswith("spec"):
            assert node.attr not in ("score", "information", "rows", "gram_rows", "powers"), path


def test_only_the_noise_models_ask_which_null_it_is():
    names = {name for flag, null in NULLS.items() for name in (flag, null.kind.__name__)}
    for path, node in outside("noise"):
        is_instance = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
        if is_instance or isinstance(node, ast.Compare | ast.Match):
            assert not names & set(re.findall(r"[\w-]+", ast.unparse(node))), path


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
    sorted({n for n in xrsst.__all__ if inspect.isfunction(getattr(xrsst, n))} - {"open_velocity"}),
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
