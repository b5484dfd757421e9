"""The synthetic runs behind `fixtures/format-2.zip`: results of format 2, and tables of format 1.

Run under the release that brought these formats, this file wrote them. Never remake them.
"""

import os
import shutil
import tempfile
from functools import partial
from pathlib import Path

import format_1
import numpy as np
from reference import record

import xrsst
from xrsst import banks, noise
from xrsst.cli import main

ARCHIVE = Path(__file__).parent / "fixtures" / "format-2.zip"
NULLS = format_1.NULLS | {"any-correlation": noise.AnyCorrelation()}
CHECK = ["--regions", "0.4", "--tolerance", "0.1", "--onset"]


def runs():
    """By name: all the data, their sequence, how many steps were stored, and the function."""
    days = np.datetime64("2020-01-01", "ns") + np.arange(12) * np.timedelta64(40, "D")
    stack = format_1.stack().assign_coords(time=days)
    dated = record(signal=0.5).assign_coords(time=("obs", days[:10].repeat(20)))
    in_time = banks.smooth(frequencies=1) + banks.seasonal(frequencies=1) + banks.trend()
    tests = {
        "result": partial(xrsst.eprocess, bank=in_time),
        "onset": partial(xrsst.eprocess, bank=banks.smooth(frequencies=1), onset=True),
        "regions": partial(xrsst.by_region, regions=0.4, tolerance=0.1),
        "regions-onset": partial(xrsst.by_region, regions=0.4, onset=True),
    }
    return {
        f"{kind}-{null}": (stack, "time", 8, partial(test, noise=NULLS[null]))
        for kind, test in tests.items()
        for null in NULLS
    } | {
        "result-points": (dated, "obs", 120, xrsst.eprocess),
        "regions-points": (dated, "obs", 120, tests["regions"]),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name, (data, dim, steps, test) in runs().items():
            test(data.head({dim: steps})).to_netcdf(f"{name}.nc")
        main(["check", *format_1.monitored(8), *CHECK, "-o", "check.zarr"])
        Path("8.nc").unlink()
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip")
