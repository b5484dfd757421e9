"""The set of models that may be the best, in simulated and in real noise, and its cost.

python benchmarks/ranking.py [levels] [bedrock] [speed] [memory]

bedrock and speed read the real files of XRSST_TEST_DATA.
"""

import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr
from measure import in_new_process, rate, row, side_by_side
from simulated import NULLS, noise_for

import xrsst
from xrsst.noise import AnyCorrelation, Correlated, Gaussian, Symmetric

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
warnings.filterwarnings("ignore", "Ambiguous reference date")  # PISM counts time from "1-1-1".
RANDOM = np.random.default_rng(0)


def planted(like: xr.DataArray, size: float, poor: float) -> xr.DataArray:
    """The errors of 21 models: twenty of one size, of which the first is best by a hair, and one
    that is ``poor``. Each is a random smooth field, of unit power where ``like`` has values."""
    x, y = ((like[axis] - like[axis].min()) / np.ptp(like[axis].values) for axis in "xy")
    waves = xr.DataArray(RANDOM.uniform(0, 2 * np.pi, (3, 21)), dims=("term", "model"))
    errors = np.cos(waves[0] * x + waves[1] * y + waves[2])
    power = (errors**2).weighted(like.notnull().sum(set(like.dims) - {"x", "y"})).mean(["x", "y"])
    sizes = xr.DataArray([0.9999 * size, *[size] * 19, poor], dims="model")
    return errors * sizes / np.sqrt(power)


def levels() -> None:
    """Looks after each of 30 scenes, in 200 runs. σ is 1; the errors are 0.5σ, and 5σ."""
    for null in NULLS:
        noise = noise_for(null, 200, 30, 8, RANDOM)
        data = noise + planted(noise, 0.5, 5)
        steps = [xrsst.rank(data.head(time=t), sigma=1, noise=null).plausible for t in range(1, 31)]
        stayed = xr.concat(steps, "step").isel(model=0).all("step")
        figure = f"{rate(stayed)}; {rate(~steps[-1].isel(model=-1))}"
        name = type(null).__name__
        row(
            f"The best stays at every step; the poor one goes: {name}",
            figure,
            "≥ 0.95",
            bool(stayed.mean() >= 0.95),
        )


def bedrock() -> None:
    """Real noise, and 20 sets of planted errors of 10 m/yr, and of 150, with a look at every scene.

    The covariance is fitted on the same rock. Every third pixel is taken in each direction.
    """
    folder = Path(os.environ["XRSST_TEST_DATA"]) / "kaskawulsh"
    observed = xrsst.independent_pairs(xrsst.open_velocity(folder, units="m/day"))
    rock = xrsst.residuals(observed, 0, mask=folder / "bedrock_V2.shp").thin(x=3, y=3).compute()
    nulls = (Correlated.fit(rock), AnyCorrelation(), Symmetric(), Gaussian())
    stayed, dropped = np.ones((2, len(nulls), 20), bool)
    for run in range(stayed.shape[1]):
        errors = planted(rock.residual, 10, 150)
        data = rock.assign(residual=rock.residual + errors)
        for scenes in range(1, rock.sizes["time"] + 1):
            # Clouds give each scene other ground, so the best so far may be another model.
            seen = rock.residual.head(time=scenes).notnull().sum(["component", "time"])
            best = int((errors**2 * seen).sum(["x", "y"]).values.argmin())
            for index, null in enumerate(nulls):
                kept = xrsst.rank(data.head(time=scenes), noise=null).plausible.values
                stayed[index, run] &= kept[best]
                dropped[index, run] = not kept[-1]
    for null, kept, gone in zip(nulls, stayed, dropped, strict=True):
        case = f"Bedrock, {rock.sizes['time']} scenes: {type(null).__name__}"
        row(case, f"best stays {kept.sum()} of {kept.size}; poor one goes {gone.sum()}")


def speed() -> None:
    """500 NetCDF files as PISM writes them, each a random blend of the three real runs."""
    folder = Path(os.environ["XRSST_TEST_DATA"]) / "greenland"
    real = sorted(folder.glob("velsurf_mag_*.nc"))
    speeds = np.stack([xr.load_dataset(path)["velsurf_mag"].values for path in real], axis=-1)
    with tempfile.TemporaryDirectory() as scratch:
        for run in range(500):
            path = shutil.copyfile(real[0], Path(scratch) / f"run_{run:03}.nc")
            with netCDF4.Dataset(path, "a") as file:
                blend = speeds @ RANDOM.dirichlet([1, 1, 1]) * RANDOM.normal(1, 0.03)
                file["velsurf_mag"][:] = np.ma.masked_invalid(blend)
        observed = folder / "test_vel_g9000m.nc"
        against_reading("500 runs on the Greenland grid", observed, Path(scratch))
        files = sorted(Path(scratch).glob("*.nc"))
        runs = xr.concat([xr.load_dataset(path)["velsurf_mag"] for path in files], "member")
        (Path(scratch) / "one").mkdir()
        runs.to_netcdf(Path(scratch) / "one" / "members.nc")
        against_reading("The same as members of one file", observed, Path(scratch) / "one")


def memory() -> None:
    """30 runs of two components on a grid of five million cells."""
    axes = {"y": 100.0 * np.arange(2000), "x": 100.0 * np.arange(2500)}
    field = ("y", "x"), RANDOM.normal(100, 5, (2000, 2500)).astype("f4"), {"units": "m/yr"}
    run = xr.Dataset(dict.fromkeys(("vx", "vy"), field), axes)
    with tempfile.TemporaryDirectory() as scratch:
        run.assign(vx_error=5.0, vy_error=5.0).to_netcdf(observed := Path(scratch) / "observed.nc")
        (folder := Path(scratch) / "runs").mkdir()
        for number in range(30):
            (run + number).to_netcdf(folder / f"run_{number:02}.nc")
        _, peak = in_new_process(ranked, observed, folder)
    row("30 runs on five million cells", f"{peak:.2f} GB", "2 GB", peak < 2)


def against_reading(name: str, observed: Path, folder: Path) -> None:
    (reading, ranking), peak = in_new_process(timed, observed, folder)
    ratio = ranking / reading
    figure = f"{ratio:.2f}× the {reading:.1f} s of reading them; {peak:.2f} GB"
    row(name, figure, "3×; 2 GB", ratio <= 3 and peak < 2)


def ranked(observed: Path, folder: Path) -> None:
    xrsst.rank(xrsst.residuals(observed, folder / "*.nc")).compute()


def timed(observed: Path, folder: Path) -> list[float]:
    def read() -> None:
        for path in folder.glob("*.nc"):
            with xr.open_dataset(path) as run:
                run["velsurf_mag"].load()

    return side_by_side(read, lambda: ranked(observed, folder), repeats=2)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (levels, bedrock, speed, memory)}
    for name in sys.argv[1:] or parts:
        parts[name]()
