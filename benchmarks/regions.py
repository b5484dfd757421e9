"""Intervals and flags of regions, in simulated and in real noise.

python benchmarks/regions.py [levels] [bedrock]

The last part reads the real files of XRSST_TEST_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
from measure import row
from simulated import NULLS, noise_for

import xrsst
from xrsst.noise import AnyCorrelation, Correlated

warnings.simplefilter("ignore", xrsst.ReliabilityWarning)
RANDOM = np.random.default_rng(0)


def levels() -> None:
    """1,000 runs of 40 scenes. Eight tiles sit exactly at the tolerance, and two beyond it."""
    bias, runs = np.array([2, -2] * 4 + [2.6, -3.0]), 1000
    for null in NULLS:
        data = noise_for(null, runs, 40, 20, RANDOM) + bias.repeat(2)
        options = {"sigma": 1, "tolerance": 2, "noise": null}
        steps = [xrsst.by_region(data.head(time=t), 2, **options) for t in range(1, 41)]
        covered = np.all([~((t.lower > bias) | (t.upper < bias)) for t in steps], axis=0).mean(0)
        flags = np.array([table.flagged for table in steps])
        first = flags[flags.any(axis=-1).argmax(axis=0), np.arange(runs)]
        false = np.mean(first[:, :8].sum(axis=1) / np.maximum(first.sum(axis=1), 1))
        figure = f"{covered.min():.3f} of the worst tile; {false:.3f}"
        met = covered.min() >= 0.95 and false <= 0.05
        name = type(null).__name__
        row(
            f"Cover at every step; false share of the first flags: {name}",
            figure,
            "0.95; 0.05",
            met,
        )


def bedrock() -> None:
    """Tiles of 3 km with at least 100 pixels. 50 m/yr is added to 20 random quarters of them."""
    folder = Path(os.environ["XRSST_TEST_DATA"]) / "kaskawulsh"
    observed = xrsst.independent_pairs(xrsst.open_velocity(folder, units="m/day"))
    rock = xrsst.residuals(observed, 0, mask=folder / "bedrock_V2.shp").compute()
    tiles = (rock.y // 3000 * 1000 + rock.x // 3000).astype(int)
    pixels = rock.residual.notnull().any(["component", "time"]).groupby(tiles.rename("t")).sum()
    names = pixels.t.values[pixels >= 100]
    tiles = tiles.where(tiles.isin(names))
    for null in (Correlated.fit(rock), AnyCorrelation()):
        table = xrsst.by_region(rock, tiles, noise=null)
        covered = float(((table.lower <= 0) & (table.upper >= 0)).mean())
        width = float((table.upper - table.lower).median()) / 2
        found, others = [], []
        for _ in range(20):
            wrong = RANDOM.choice(names, len(names) // 4, replace=False)
            planted = rock.assign(residual=rock.residual + 50 * tiles.isin(wrong))
            flagged = xrsst.by_region(planted, tiles, tolerance=10, noise=null).flagged
            found.append(float(flagged.sel(region=wrong).mean()))
            others.append(int(flagged.drop_sel(region=wrong).sum()))
        name = type(null).__name__
        figure = f"{covered:.3f} of {table.bias.size}, ± {width:.0f} m/yr"
        row(f"Bedrock intervals that cover zero: {name}", figure)
        figure = f"{np.mean(found):.3f} (least {min(found):.3f}); at most {max(others)} others"
        row(f"Planted tiles flagged at a tolerance of 10: {name}", figure)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (levels, bedrock)}
    for name in sys.argv[1:] or parts:
        parts[name]()
