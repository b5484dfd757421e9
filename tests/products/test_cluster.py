"""A small version of benchmarks/cluster.py."""

import os
import runpy
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import Client, SchedulerPlugin

benchmark = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "cluster.py"))
check = partial(benchmark["check"], timeout=300)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A cube of two time chunks and four blocks, and a model that is slightly wrong."""
    folder = tmp_path_factory.mktemp("cluster")
    benchmark["write_cube"](folder / "cube.zarr", 21_000, 2, 2)
    benchmark["write_model"](folder / "model.nc", error=15)
    return folder / "cube.zarr", folder / "model.nc"


@pytest.fixture(scope="module")
def local(files):
    return check(*files).verdict


@pytest.fixture(scope="module")
def small_workers():
    """Not the shared cluster, since these workers get killed."""
    with benchmark["start_cluster"](2) as cluster:
        yield cluster


def assert_same(verdict, expected):
    assert verdict["log_e"] == pytest.approx(expected["log_e"], rel=1e-9)
    for key in ("rejected", "stop", "n_obs"):
        assert verdict[key] == expected[key]


def test_from_product_to_verdict_on_small_workers(files, local, small_workers):
    run = check(*files, "--scheduler", small_workers.scheduler_address)
    assert_same(run.verdict, local)
    assert run.verdict["rejected"]
    stored = zarr.open_group(files[0], mode="r")
    assert run.verdict["n_obs"] == sum(np.sum(stored[name][:] != -32767) for name in ("vx", "vy"))
    assert "large graph" not in run.messages


class KillOnceInEachPass(SchedulerPlugin):
    """Kill the worker that has just finished the first block of a pass, and so holds its result."""

    def __init__(self, pids):
        self.pids, self.armed, self.killed = pids, False, 0

    def update_graph(self, scheduler, **_):
        self.armed = True

    def transition(self, key, start, finish, *_, worker=None, **__):
        if self.armed and (start, finish) == ("processing", "memory") and worker in self.pids:
            os.kill(self.pids.pop(worker), signal.SIGKILL)
            self.armed, self.killed = False, self.killed + 1


def test_killing_workers_does_not_change_the_result(files, local, small_workers):
    with Client(small_workers) as client:
        plugin = KillOnceInEachPass(client.run(os.getpid))
    small_workers.scheduler.add_plugin(plugin)
    run = check(*files, "--scheduler", small_workers.scheduler_address)
    assert plugin.killed >= 1
    assert_same(run.verdict, local)
