"""The synthetic runs behind `fixtures/format-1`, which hold what the first release wrote.

Run under that release, in the project's folder, this file wrote them. Never remake them.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from reference import cube, record

import xrsst
from xrsst import banks, noise

FOLDER = Path(__file__).parent / "fixtures" / "format-1"
ON_ICE = "--model data/glacier/model.nc --mask data/glacier/ice.geojson"
#: The commands of that release's manual, in its order.
COMMANDS = {
    "example": "data/poisson.nc",
    "paper": "data/poisson.nc --bank paper",
    "jacobian": "data/icestream.nc --jacobian",
    "stable": f"data/glacier/velocity.nc {ON_ICE} --stable data/glacier/rock.geojson",
    "symmetric": f"data/glacier/velocity.nc {ON_ICE} --noise symmetric -o result.zarr",
    "resume": "data/glacier/velocity.nc --resume result.zarr",
}
NULLS = {
    "gaussian": noise.Gaussian(),
    "unknown-scale": noise.UnknownScale(),
    "correlated": noise.Correlated(lambda d: 0.8 * (d == 0) + 0.2 * np.exp(-9 * d)),
    "symmetric": noise.Symmetric(),
}
BANKS = {
    "smooth": banks.smooth(),
    "paper": banks.fourier_polynomial(),
    "localised": banks.localised(levels=2),
}


def stack(seed=0):
    data = cube(12, 14, 16, signal=0.4, gaps=0.1, seed=seed)
    return data.assign(sigma=("time", np.linspace(1, 2, 12)))


def runs():
    """By name: all the data, their sequence, how many steps were stored, and the options."""
    found = {
        f"{null}-{bank}": (stack(), "time", 8, {"bank": BANKS[bank], "noise": NULLS[null]})
        for null in NULLS
        for bank in BANKS
    }
    dates = np.arange("2020-01-01", "2020-01-11", dtype="M8[D]").repeat(20)
    points = record(signal=0.5)
    both = xr.concat([stack(1), stack(2)], "component", data_vars=["residual"])
    return found | {
        "fitted-covariance": (stack(), "time", 8, {"noise": None}),
        "combined": (both.assign_coords(component=["vx", "vy"]), "time", 8, {}),
        "dated-points": (points.assign_coords(time=("obs", dates)), "obs", 120, {}),
        "jacobian": (points.assign(slope=points.x), "obs", 120, {"jacobian": "slope"}),
    }


def monitored(scenes):
    """A product and its model in the current folder, and the arguments that check it."""
    data = stack().head(time=scenes)
    units = {"units": "m/yr"}
    speed = xr.Dataset({"v": 100 + data.residual, "v_error": data.sigma})
    for name in speed:
        speed[name].attrs = units
    speed.to_netcdf(f"{scenes}.nc")
    return [f"{scenes}.nc", "--model", "100"]


def main():
    for name, (data, dim, steps, options) in runs().items():
        if name == "fitted-covariance":
            options = {"noise": noise.Correlated.fit(cube(8, 14, 16, seed=3))}
        result = xrsst.eprocess(data.head({dim: steps}), **options)
        result = xrsst.combine(result, "component") if name == "combined" else result

        result.to_netcdf(FOLDER / f"{name}.nc")
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree("data", Path(scratch) / "data")
        os.chdir(scratch)
        check = [sys.executable, "-m", "xrsst", "check"]
        subprocess.run([*check, *monitored(8), "-o", "check.zarr"], check=True)
        shutil.make_archive(str(FOLDER / "check"), "zip", "check.zarr")
        printed = {
            name: subprocess.check_output([*check, *words.split(), "--json"], text=True)
            for name, words in COMMANDS.items()
        }
        found = {
            name: json.loads(text.replace(f"{Path.cwd()}/", "")) for name, text in printed.items()
        }
    (FOLDER / "commands.json").write_text(json.dumps(found, indent=1, ensure_ascii=False) + "\n")


if __name__ == "__main__":
    main()
