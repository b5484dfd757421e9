import json
import os

import pytest
from servers import over_http, over_s3

from xrsst.cli import main
from xrsst.products.its_live import catalog
from xrsst.remote import _requests


@pytest.fixture(autouse=True)
def on_loopback(tmp_path, monkeypatch):
    """Give each test a cache of its own, short pauses, and no way to a public server."""
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("XRSST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(catalog, "DEFAULT", str(tmp_path / "no-catalog.json"))
    monkeypatch.setattr(_requests, "FIRST_PAUSE", 0.002)
    (tmp_path / "served").mkdir()


@pytest.fixture
def http(tmp_path, on_loopback):
    with over_http(tmp_path / "served") as served:
        yield served


@pytest.fixture
def s3(tmp_path, on_loopback, monkeypatch):
    with over_s3(tmp_path / "served", "cubes") as served:
        monkeypatch.setenv("AWS_ENDPOINT_URL", served.endpoint)
        monkeypatch.setenv("AWS_REGION", "us-east-1")
        yield served


@pytest.fixture(params=["http", "s3"])
def served(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def cli(capsys):
    """Run a check, and return its facts, or its message if it was stopped."""

    def run(*words):
        capsys.readouterr()
        status = main(["check", *map(str, words), "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else err

    return run
