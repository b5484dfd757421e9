"""The package as a whole: its public names, its accessor, and the direction of its imports."""

import ast
import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
import tomllib
from inspect import Signature
from pathlib import Path

import pytest
import xarray as xr
from reference import record

import xrsst
from xrsst._errors import require
from xrsst.noise._null import NULLS
from xrsst.plot import Plots

ROOT = Path(xrsst.__file__).parent
SHARED = {"_errors", "_lock", "_memory", "_netcdf3", "_pairs", "_store", "_units", "_version"}
STATISTICS = {"engine", "_input", "_roles", "banks", "betting", "noise", "diagnostics"}
MAY_IMPORT = {
    **dict.fromkeys([*SHARED, "engine", "models"], frozenset()),
    "remote": set(),
    "products": {"engine", "remote"},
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
    "calibration": {*STATISTICS, "products", "remote", "regions", "ensembles", "reporting"},
    "workflow": {
        *STATISTICS,
        "calibration",
        "products",
        "remote",
        "regions",
        "ensembles",
        "reporting",
    },
    "_accessor": {
        "calibration",
        "diagnostics",
        "ensembles",
        "products",
        "plot",
        "regions",
        "workflow",
    },
    "paper": {*STATISTICS, "models", "plot", "xrsst"},
    "cli": {"workflow", "products", "remote", "regions", "reporting", "noise", "models", "paper"},
    "__init__": {
        *STATISTICS,
        "_accessor",
        "calibration",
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


def test_each_optional_package_is_in_the_extra_that_its_message_names():
    project = tomllib.loads((ROOT.parent / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {
        (extra, requirement.partition(">=")[0].replace("-", "_").replace("scikit_", "sk"))
        for extra, requirements in project["optional-dependencies"].items()
        for requirement in requirements
        if extra not in ("all", "test")
    }
    source = "".join(path.read_text(encoding="utf-8") for path in MODULES)
    asked = re.findall(r'\brequire\("(\w+)[\w.]*", "(\w+)"\)', source)
    assert {(extra, package) for package, extra in asked} == declared


def public():
    """Each public name, and each member of a public class, with what it stands for."""
    found = {"sst.plot": Plots, "sst.plot.__call__": Plots.__call__}
    for module in (xrsst, xrsst.banks, xrsst.noise, xrsst.models):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, kind in list(found.items()):
        if inspect.isclass(kind):
            ours = (base for base in kind.__mro__ if base.__module__.startswith("xrsst"))
            members = {member for base in ours for member in vars(base) if member[0] != "_"}
            if dataclasses.is_dataclass(kind):  # Its fields show as its parameters.
                members -= {field.name for field in dataclasses.fields(kind)}
            found |= {f"{name}.{member}": getattr(kind, member) for member in members}
    return dict(sorted(found.items()))


def parameters(named):
    """None for what users do not call, or call only as they would its base class."""
    if inspect.isclass(named):
        if named in (xrsst.Findings, xrsst.banks.Bank, xrsst.models.Model, Plots):
            return None
        if issubclass(named, Exception):
            return None
    elif not inspect.isroutine(named):
        return None
    return [p for p in inspect.signature(named).parameters.values() if p.name != "self"]


def declaration(name, named):
    def shown(default):
        return Ellipsis if callable(default) and default is not Signature.empty else default

    if (taken := parameters(named)) is None:
        return name
    plain = [p.replace(annotation=p.empty, default=shown(p.default)) for p in taken]
    return f"{name}{Signature(plain)}".replace("Ellipsis", "...")


PUBLIC = public()


def test_the_public_names_and_their_arguments_are_those_on_record():
    """Every later release must keep what the file lists, so add to it only on purpose."""
    recorded = (Path(__file__).parent / "public_names.txt").read_text(encoding="utf-8")
    assert [declaration(*each) for each in PUBLIC.items()] == recorded.splitlines()


def described(docstring):
    """The names that have an entry with some text, under Parameters or else Attributes."""
    for heading in ("Parameters", "Attributes"):
        if section := re.search(rf"^{heading}\n-+\n(.*?)(^\w+\n---|\Z)", docstring, re.S | re.M):
            entries = re.findall(r"^(\w[\w, ]*?)(?: : .*)?\n +\S", section[1], re.M)
            return [name for entry in entries for name in entry.split(", ")]
    return []


@pytest.mark.parametrize("name", [name for name in PUBLIC if parameters(PUBLIC[name]) is not None])
def test_a_docstring_has_one_entry_for_each_parameter_and_no_other(name):
    docstring = inspect.getdoc(PUBLIC[name])
    assert docstring
    assert sorted(described(docstring)) == sorted(p.name for p in parameters(PUBLIC[name]))


def test_docstring_examples_hold():
    names = [m.name for m in pkgutil.walk_packages(xrsst.__path__, "xrsst.")]
    results = [
        doctest.testmod(importlib.import_module(n))
        for n in names
        if "firedrake" not in n and "icepack" not in n
    ]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("kind", [xr.Dataset, xr.DataArray])
def test_the_accessor_offers_the_functions_that_take_data_first(kind):
    functions = {name for name in xrsst.__all__ if inspect.isfunction(getattr(xrsst, name))}
    offered = {name for name in dir(kind().sst) if not name.startswith("_")}
    assert offered == functions - {"open_its_live", "open_velocity"} | {"plot"}


@pytest.mark.parametrize("name", [n for n in dir(xr.Dataset.sst) if n[0] != "_" and n != "plot"])
def test_a_method_hands_its_data_and_every_argument_to_its_function(name, monkeypatch):
    """A signature proves nothing here, as it is copied from the function's."""

    def echo(*arguments, **options):
        return arguments, options

    function = getattr(xrsst, name)
    _, *taken = parameters(function)
    arguments = [object() for p in taken if p.kind is not p.KEYWORD_ONLY]
    options = {p.name: object() for p in taken if p.kind is p.KEYWORD_ONLY}
    # The accessor holds the function itself, so only a change of its body can be seen from there.
    monkeypatch.setattr(function, "__code__", echo.__code__)
    for data in (record(), record().residual):
        method = getattr(data.sst, name)
        (first, *rest), named = method(*arguments, **options)
        assert first is data and (rest, named) == (arguments, options)
        assert method.__doc__ == function.__doc__


def test_a_variable_called_sst_is_not_hidden():
    data = record()
    xr.testing.assert_identical(data.sst.eprocess(), xrsst.eprocess(data))
    data["sst"] = data.residual + 15
    xr.testing.assert_identical(data.sst, data["sst"])
    assert data.sst.sst.eprocess(sigma=1).rejected
    assert xrsst.eprocess(data).n_obs == 200
    assert data.set_coords("sst").residual.sst.mean() > 14
