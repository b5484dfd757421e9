"""Verdicts with all defaults on real archives, which XRSST_TEST_DATA must name.

python benchmarks/archives.py [still] [monthly] [others] [jakobshavn] [lowell] [bedrock] [ensemble]
"""

import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measure import row

import xrsst

DATA = Path(os.environ["XRSST_TEST_DATA"])
#: Each kind of record: the years within which it lies, and how many it spans.
KINDS = {"3 years from 2013 on": (2013, 2020, 3), "8 years before 2000": (1986, 2000, 8)}
RECORDS, TILE, ERROR = 30, 1200, 8.0


@cache
def cube() -> tuple[xr.Dataset, xr.DataArray]:
    """Return the Himalayan cube's pairs that are not empty, and its cells that do not move."""
    data = xrsst.open_velocity(DATA / "its_live" / "cube_to_2019.zarr", chunks=None)
    data = data.isel(time=data.vx.notnull().any(["y", "x"]).values)
    days = (data.time_end - data.time_start) / np.timedelta64(1, "D")
    yearly = data.isel(time=((abs(days - 365) <= 36) & (data.time.dt.year >= 2013)).values)
    mean = yearly[["vx", "vy"]].clip(-15, 15).mean("time")
    return data, np.hypot(mean.vx, mean.vy) < 0.7


def records(first: int, last: int, years: int, count: int = RECORDS) -> Iterator[xr.Dataset]:
    """Yield random spans of the cube, each with a random three quarters of the images."""
    data, rng = cube()[0], np.random.default_rng(first)
    days = np.stack([data[side].values.astype("M8[D]") for side in ("time_start", "time_end")])
    images, numbers = np.unique(days, return_inverse=True)
    dates = 1970 + days.astype(int) / 365.25
    for _ in range(count):
        start = rng.uniform(first, last - years)
        is_kept = (rng.random(len(images)) < 0.75)[numbers.reshape(days.shape)].all(axis=0)
        yield data.isel(time=is_kept & (dates[0] >= start) & (dates[1] <= start + years))


def check(record: xr.Dataset, error: float = 0.0, **options: object) -> xrsst.Findings:
    with_error = record.assign(vx=record.vx.copy(data=record.vx.values + error))
    return xrsst.check(with_error, 0, mask=cube()[1], regions=TILE, **options)


def still() -> None:
    for name, kind in KINDS.items():
        true = [check(record) for record in records(*kind)]
        verdicts = pd.Series([findings.verdict for findings in true]).value_counts().to_dict()
        tables = pd.concat([f.regions[["lower", "upper"]].to_dataframe().dropna() for f in true])
        cover = ((tables.lower <= 0) & (tables.upper >= 0)).mean()
        half = (tables.upper - tables.lower).median() / 2
        row(f"Still cells, {name}: a true model", str(verdicts))
        row("  Intervals of tiles", f"{cover:.3f} cover zero; half-width {half:.1f} m/yr")
        for error in (5, ERROR):
            found = sum(check(record, error).verdict == "rejected" for record in records(*kind))
            row(f"  An error of {error:g} m/yr", f"rejected in {found} of {RECORDS}")


def monthly() -> None:
    """Resume each record month by month, with every fifth pair arriving up to a year late."""
    rng = np.random.default_rng(0)
    for name, kind in KINDS.items():
        alarms = 0
        for record in records(*kind):
            late = rng.integers(1, 13, record.sizes["time"]) * (
                rng.random(record.sizes["time"]) < 0.2
            )
            month, findings = record.time_end.values.astype("M8[M]") + late, None
            for each in np.unique(month):
                batch = record.isel(time=month == each)
                if findings or batch.vx.where(cube()[1]).count():
                    findings = check(batch, resume=findings and findings.result)
            alarms += findings.verdict != "not rejected"
        row(f"Still cells, {name}, month by month", f"{alarms} false alarms in {RECORDS}")


def others() -> None:
    """Try the kinds of record that are hardest on the test: one sensor, or one length of pair."""
    whole = list(records(2013, 2020, 7, 10))
    days = [(r.time_end - r.time_start).values / np.timedelta64(1, "D") for r in whole]
    parts = {
        "all of 2013–2019": [d > 0 for d in days],
        "pairs of up to 64 days": [d <= 64 for d in days],
        "pairs of 65 to 256 days": [(d > 64) & (d <= 256) for d in days],
        "pairs of over 400 days": [d > 400 for d in days],
        **{
            f"Sentinel-{n} alone": [r.sensor.str.contains(f"{n}[AB]").values for r in whole]
            for n in "12"
        },
    }
    for name, flags in parts.items():
        chosen = [record.isel(time=own) for record, own in zip(whole, flags, strict=True)]
        alarms = sum(check(record).verdict != "not rejected" for record in chosen)
        row(f"Still cells, {name}", f"{alarms} false alarms in {len(chosen)}")


def jakobshavn() -> None:
    file = next((DATA / "its_live").glob("LAT69*.csv"))
    data = xrsst.open_velocity(file)
    short = data.isel(obs=(data.time_end - data.time_start <= np.timedelta64(16, "D")).values)
    flow = np.array([short.vx.median(), short.vy.median()])
    for share in (1.0, 0.7):
        facts = xrsst.check(file, tuple(share * flow)).to_dict()
        along = facts["regions"]["overall"][0]
        figure = "{bias:+,.0f} m/yr ({lower:+,.0f} to {upper:+,.0f})".format(**along)
        row(
            f"Jakobshavn at {share:.0%} of {np.hypot(*flow):,.0f} m/yr",
            f"{facts['verdict']}: {figure}",
        )


def lowell() -> None:
    """Test the median of 2013–2016. σ is the scatter of those years."""
    observed = xrsst.open_velocity(DATA / "lowell" / "Lowell_example_interp.nc", units="m/yr")
    quiet = observed.sel(time=slice("2013", "2016")).compute()
    model = quiet.median("time", keep_attrs=True)
    for sigma in (None, float((quiet.vx - model.vx).std())):
        for end in ("2016", "2018", "2020", "2021", "2022"):
            facts = xrsst.check(observed, model, sigma=sigma, end=end).to_dict()
            dates = f" on {facts['first_rejected']}, since {facts['onset']}" * facts["rejected"]
            stated = "no σ" if sigma is None else f"σ = {sigma:.0f} m/yr"
            row(f"Lowell through {end}, with {stated}", facts["verdict"] + dates)


def bedrock() -> None:
    folder = DATA / "kaskawulsh"
    observed = xrsst.open_velocity(folder, units="m/day")
    rock = xrsst.residuals(observed, 0, mask=folder / "bedrock_V2.shp").compute()
    maps = [rock.isel(time=t, component=c) for t in range(rock.sizes["time"]) for c in range(2)]
    verdicts = pd.Series([xrsst.check(each).verdict for each in maps]).value_counts()
    row("Kaskawulsh's bedrock, map by map", str(verdicts.to_dict()))
    row("Kaskawulsh's bedrock, as a stack", xrsst.check(rock).verdict)


def ensemble() -> None:
    observed = xrsst.open_velocity(DATA / "greenland" / "test_vel_g9000m.nc", chunks=None)
    runs = xr.load_dataset(DATA / "ensemble" / "runs.nc")
    each = [xrsst.check(observed, runs.isel(id=run)).verdict for run in range(runs.sizes["id"])]
    row("PISM runs against Greenland's mosaic", str(pd.Series(each).value_counts().to_dict()))


if __name__ == "__main__":
    every = (still, monthly, others, jakobshavn, lowell, bedrock, ensemble)
    parts = {part.__name__: part for part in every}
    for part in sys.argv[1:] or parts:
        parts[part]()
