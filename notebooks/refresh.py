"""Execute the notebooks and store their outputs in place: `python notebooks/refresh.py`.

A notebook's metadata may list what it `needs`. Where that is missing, its outputs are kept.
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

from xrsst.models._backends import missing

FOLDER = Path(__file__).parent
_KEPT = ("kernelspec", "needs")
# A lone Open MPI process would otherwise start a daemon, and both would listen on the network.
_MPI = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self,vader"}


def lacking(path: Path) -> list[str]:
    """Why the notebook cannot run here."""
    needs = nbformat.read(path, as_version=4).metadata.get("needs", {})
    problems = missing(tuple(needs.get("packages", ())))
    data = os.environ.get("XRSST_TEST_DATA")
    if "data" in needs and not (data and Path(data, needs["data"]).is_dir()):
        problems.append(f"XRSST_TEST_DATA does not name a folder that holds {needs['data']}.")
    return problems


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook with fresh outputs, and nothing that depends on the machine or the hour."""
    notebook = nbformat.read(path, as_version=4)
    metadata = {key: value for key, value in notebook.metadata.items() if key in _KEPT}
    env = {**_MPI, **os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    if env.get("XRSST_TEST_DATA"):
        env["XRSST_TEST_DATA"] = os.path.abspath(env["XRSST_TEST_DATA"])
    with tempfile.TemporaryDirectory() as sockets:
        # The kernel warns of TCP, which is all that Windows has.
        channel = {"transport": "ipc", "ip": f"{sockets}/kernel"} if os.name == "posix" else {}
        NotebookClient(
            notebook,
            timeout=900,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": str(path.parent)}},
            config=Config(KernelManager=Config(channel)),
        ).execute(env=env)
    notebook.metadata = nbformat.from_dict(metadata | {"language_info": {"name": "python"}})
    return notebook


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
        if problems := lacking(path):
            print(f"{path.name}: kept as it is. {' '.join(problems)}")
            continue
        nbformat.write(executed(path), path)
        print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")
