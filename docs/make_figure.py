"""Make the figures of the docs from synthetic data: `python docs/make_figure.py`."""

import contextlib
import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xrsst

DOCS = Path(__file__).resolve().parent


def summary() -> None:
    data = xr.load_dataset("data/poisson.nc")
    figure = xrsst.eprocess(data).sst.plot.summary(data)
    figure.set_size_inches(9.5, 5.6)
    figure.savefig(DOCS / "summary.png", dpi=105)


def regions() -> None:
    glacier = Path("data/glacier")
    outlines = {"mask": glacier / "ice.geojson", "stable": glacier / "rock.geojson"}
    table = xrsst.check(glacier / "velocity.nc", glacier / "model.nc", **outlines).regions
    table.sst.plot()[0].figure.savefig(DOCS / "regions.png", dpi=100, bbox_inches="tight")


def weight() -> None:
    """Of the example in inversions.md, which is run for its variables."""
    page: dict[str, Any] = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "inversions.md").read_text(), re.S):
        exec(code, page)
    weights, thetas, chosen = page["weights"], np.array(page["thetas"]), page["chosen"]
    misfit = np.std(page["observed"] - thetas @ page["J"].T, axis=1)
    roughness = np.linalg.norm(thetas @ page["L"].T, axis=1)
    curves = [
        (
            weights,
            [each.log_e for each in page["results"]],
            "weight",
            "evidence of an error, log E",
        ),
        (misfit, roughness, "misfit", "roughness: the L-curve"),
        (weights, np.std(thetas - page["truth"], axis=1), "weight", "error of the field"),
    ]
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
    for ax, (along, values, xlabel, ylabel) in zip(axes, curves, strict=True):
        ax.plot(along, values, ".-", color="0.3")
        ax.plot(along[chosen], values[chosen], "o", color="C1", label="last before a rejection")
        ax.set(xlabel=xlabel, ylabel=ylabel)
    axes[0].axhline(np.log(20), color="C3", linestyle="--", label="threshold")
    axes[0].set(xscale="log", yscale="symlog", title="Exploratory")
    axes[0].legend(frameon=False)
    axes[1].set(yscale="log")
    axes[2].set(xscale="log")
    figure.savefig(DOCS / "weight.png", dpi=100)


if __name__ == "__main__":
    with contextlib.chdir(DOCS.parent):
        summary()
        regions()
        weight()
