"""Skipping the tests that need Firedrake or icepack, or failing them under XRSST_REQUIRE."""

import importlib
import os
import warnings

import pytest

from xrsst.models._backends import missing

# A lone Open MPI process would otherwise start a daemon, and both would listen on the network.
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
os.environ.setdefault("OMPI_MCA_btl", "self,vader")

QUIET = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning:(firedrake|pyop2|ufl|FIAT|finat|gem|tsfc|loopy|pymbolic|islpy)"
)


def skip_without(package):
    problems = missing((package,))
    if problems and package in os.environ.get("XRSST_REQUIRE", "").replace(",", " ").split():
        pytest.fail(problems[0])
    if problems:
        pytest.skip(problems[0].partition(". ")[0], allow_module_level=True)


def needed(package):
    skip_without(package)
    # What these say about their own build, as they are imported, is not under test.
    with warnings.catch_warnings(action="ignore"):
        return importlib.import_module(package)
