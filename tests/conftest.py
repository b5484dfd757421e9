import os
import sys
from contextlib import contextmanager
from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
    deadline=None,
    max_examples=25,
    phases=[Phase.generate],
)
settings.load_profile("seeded")
SLOWEST = {"test_docs", "test_notebooks", "test_check", "test_cluster", "test_repeats"}


def pytest_collection_modifyitems(items):
    """Slow files come first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.stem not in SLOWEST)


@pytest.fixture(autouse=True)
def drawn():
    """Render every figure that a test leaves open, since many faults show only then."""
    yield
    if plt := sys.modules.get("matplotlib.pyplot"):
        try:
            for number in plt.get_fignums():
                plt.figure(number).draw_without_rendering()
        finally:
            plt.close("all")


@pytest.fixture(scope="session", autouse=True)
def cache_of_downloads(tmp_path_factory):
    """Keep the tests out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XRSST_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party velocity files."""
    folder = os.environ.get("XRSST_TEST_DATA")
    if not folder:
        pytest.skip("XRSST_TEST_DATA does not point at the real velocity files")
    return Path(folder)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("a lazy call computed")

    @contextmanager
    def context():
        with dask.config.set(scheduler=refuse):
            yield

    return context


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback. Connect with `distributed.Client(cluster)`."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as local:
        yield local
