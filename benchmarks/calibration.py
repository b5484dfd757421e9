"""How often a calibration is right, what it finds on real data, and what it costs.

    python benchmarks/calibration.py [held-out] [mosaic] [ice-stream] [stack] [--trials N]

The first two need the folders `ensemble` and `greenland` in XRSST_TEST_DATA.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, stats

import xrsst

DATA = Path(os.environ.get("XRSST_TEST_DATA", ""))
MOSAIC = DATA / "greenland" / "test_vel_g9000m.nc"
RUNS = DATA / "ensemble" / "runs.nc"
PARAMETERS = DATA / "ensemble" / "parameters.csv"


def smooth(generator, shape, pixels):
    """Return a Gaussian field of unit variance, smoothed over so many pixels."""
    field = ndimage.gaussian_filter(generator.standard_normal(shape), pixels, mode="wrap")
    return field / np.sqrt((field**2).mean())


def held_out(options):
    """Take a run as the truth, and calibrate on the runs of all the other families."""
    data = xrsst.residuals(MOSAIC, RUNS).compute()
    table = pd.read_csv(PARAMETERS, index_col="id")
    generator = np.random.default_rng(options.seed)
    family = data["model"].values // 10
    shape = data["observed"].shape
    y, x = np.meshgrid(*(np.linspace(0, np.pi, size) for size in shape), indexing="ij")
    rows = []
    for trial in range(options.trials):
        label = generator.choice(data["model"].values[family == trial % 30])
        others = data.isel(model=family != trial % 30)
        speed = data["modelled"].sel(model=label, drop=True)
        noise = np.sqrt(2 / 3) * smooth(generator, shape, 10)
        noise += np.sqrt(1 / 3) * generator.standard_normal(shape)
        observed = speed * (1 + 0.03 * smooth(generator, shape, 30)) + 2 * data["sigma"] * noise
        phases = generator.uniform(0, 2 * np.pi, 2)
        errors = {
            "none": 0,
            "field of 20% RMS": 0.2 * smooth(generator, shape, 25),
            "waves of 20% at most": 0.2 * np.cos(2 * x + phases[0]) * np.cos(3 * y + phases[1]),
        }
        for name, error in errors.items():
            residual = observed + speed * error - others["modelled"]
            case = others.assign(residual=residual.assign_attrs(data["residual"].attrs))
            result = xrsst.calibrate(case, table, regions=options.tiles)
            truth = table.loc[label].to_numpy()
            width = (result.upper - result.lower) / (result.prior_upper - result.prior_lower)
            rows.append(
                {
                    "added error": name,
                    "ranges that cover": float(
                        ((result.lower <= truth) & (truth <= result.upper)).mean()
                    ),
                    "SIAE's range": float(width.sel(parameter="SIAE")),
                    "no values fit": bool(result.rejected),
                    "with heavy tails": bool(result.log_e_heavy_tails >= np.log(20)),
                }
            )
    print(f"{options.trials} truths, in {result.sizes['region']} tiles or so")
    print(pd.DataFrame(rows).groupby("added error", sort=False).mean().round(3).to_string())


def mosaic(options):
    """Calibrate against the real mosaic, and time that against ranking the same runs."""
    basins = next((DATA / "greenland" / "basins").glob("*.shp"))
    xrsst.check(MOSAIC, RUNS, parameters=PARAMETERS)  # This loads the compiled kernels.
    choices = {"tiles": None, "regions": f"{basins}:SUBREGION1", "basins": f"{basins}:NAME"}
    for name, regions in choices.items():
        seconds = []
        for parameters in (None, PARAMETERS):
            start = time.process_time()
            findings = xrsst.check(MOSAIC, RUNS, regions=regions, parameters=parameters)
            seconds.append(time.process_time() - start)
        result = findings.calibration
        print(f"\n{result.sizes['region']} {name}: {seconds[1]:.1f} s of processor time,", end=" ")
        print(f"{seconds[1] / seconds[0]:.2f} times that of ranking")
        print(result.attrs["summary"])
        names = "log_e", "log_e_heavy_tails", "discrepancy", "effective_runs"
        print({name: round(result[name].item(), 2) for name in names})
        print(result[["estimate", "lower", "upper"]].to_dataframe().round(3).T.to_string())
    ranking = findings.ranking
    for factor in (1, 3, 30):
        log_weights = -ranking["chi2"] * ranking["n_obs"] / factor**2 / 2
        weights = np.exp(log_weights - log_weights.max())
        worth = float(weights.sum() ** 2 / (weights**2).sum())
        print(f"Plain importance weights with {factor} times σ are worth {worth:.2f} runs.")


def ice_stream(options):
    """Calibrate three and four friction modes on the paper's observations."""
    model = xrsst.models.IceStream(cells=(48, 2))  # The flow is the same all across.
    experiment = model.experiment()
    truth = experiment.noise_free().sel(component="vx", drop=True)
    generator = np.random.default_rng(options.seed)

    def observe():
        return truth + experiment.sigma * generator.standard_normal(truth.shape)

    def calibrated(observed, table, modelled):
        residual = (observed - modelled).assign_attrs(truth.attrs)
        data = xr.Dataset({"residual": residual, "modelled": modelled})
        return xrsst.calibrate(data, table, sigma=experiment.sigma)

    for count in (3, 4):
        true = np.array(experiment.true_theta[:count])
        lower, upper = np.array([[-0.5, -0.5, -1.2, -0.5], [0.5, 1.4, 0.6, 1.0]])[:, :count]
        for wave in (1, 2, 3):
            points = stats.qmc.LatinHypercube(count, seed=generator).random(15 * count)
            table = pd.DataFrame(stats.qmc.scale(points, lower, upper)).add_prefix("theta")
            table = table.rename_axis("model")
            runs = [model.predict(row, experiment.locations) for row in table.to_numpy()]
            modelled = xr.concat(runs, table.index).sel(component="vx", drop=True)
            results = [calibrated(observe(), table, modelled) for _ in range(options.trials)]
            figures = {
                "no values fit": [r.rejected for r in results],
                "log E": [r.log_e for r in results],
                "ranges that cover": [(r.lower <= true) & (true <= r.upper) for r in results],
                "emulator's error / noise": [r.emulator_error for r in results],
            }
            means = ", ".join(f"{name} {np.mean(each):.2f}" for name, each in figures.items())
            print(f"{count} modes, ensemble {wave}: {means}", flush=True)
            # The next ensemble spans twice the ranges that this one has left.
            first = results[0]
            margin = (first.upper - first.lower).values / 2
            lower, upper = first.lower.values - margin, first.upper.values + margin
        print(first.attrs["summary"])


def stack(options):
    """Look at a growing stack with heavy-tailed, correlated noise, given a Jacobian."""
    generator = np.random.default_rng(options.seed)
    axis = np.arange(40) * 100.0
    y, x = np.meshgrid(axis / 4000, axis / 4000, indexing="ij")
    coords = {"y": axis, "x": axis, "parameter": ["scale", "tongue"]}
    jacobian = xr.DataArray([50 + 0 * x, 100 * x**2], coords, ("parameter", "y", "x"))
    change = np.array([0.1, -0.2])
    dates = pd.date_range("2020", periods=60, freq="12D")
    for height in (0, 20):
        signal = np.tensordot(change, jacobian.values, 1)
        signal += height * np.exp(-((x - 0.4) ** 2 + (y - 0.5) ** 2) / 0.02)
        covered = []
        alarms = []
        for _ in range(options.trials):
            noise = [5 * generator.standard_t(3) * smooth(generator, x.shape, 6) for _ in dates]
            place = {"time": dates, "y": axis, "x": axis}
            residual = xr.DataArray(signal + np.array(noise), place, tuple(place))
            looks = [
                xrsst.calibrate(residual[:count], jacobian=jacobian, sigma=5)
                for count in (1, 3, 8, 15, 30, 60)
            ]
            covered.append(np.all([(r.lower <= change) & (change <= r.upper) for r in looks], 0))
            alarms.append(any(r.rejected for r in looks))
        print(f"A bump of {height}: intervals cover at every look {np.mean(covered):.0%},", end=" ")
        print(f"no values fit at some look {np.mean(alarms):.0%}")


if __name__ == "__main__":
    parts = {"held-out": held_out, "mosaic": mosaic, "ice-stream": ice_stream, "stack": stack}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--trials", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tiles", type=float, help="the side of the tiles of held-out, in metres")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
    for part in chosen.parts or parts:
        parts[part](chosen)
