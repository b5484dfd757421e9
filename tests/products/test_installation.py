import os
import shutil
import subprocess
import sys
from pathlib import Path

import xrsst


def test_kernels_load_where_no_cache_can_be_written(tmp_path):
    """Files in the place of the caches' folders stand in for permissions, which root ignores."""
    package = tmp_path / "site" / "xrsst"
    shutil.copytree(
        Path(xrsst.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in (tmp_path / "home", package / "engine" / "__pycache__"):
        blocked.touch()
    kept = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    script = "import xrsst.engine.kernel_points as kernels; print(kernels.__file__)"
    printed = subprocess.check_output(
        [sys.executable, "-c", script],
        env=kept | {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(package.parent)},
        cwd=tmp_path,
        text=True,
    )
    assert printed.startswith(str(package))
