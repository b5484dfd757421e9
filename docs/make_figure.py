"""Make the figures of the docs from synthetic data: `python docs/make_figure.py`."""

import re
from pathlib import Path

import xarray as xr

import xrsst

DOCS = Path(__file__).parent

if __name__ == "__main__":
    data = xr.load_dataset(DOCS.parent / "data" / "poisson.nc")
    figure = xrsst.eprocess(data).sst.plot.summary(data)
    figure.set_size_inches(9.5, 5.6)
    figure.savefig(DOCS / "summary.png", dpi=105)

    glacier = DOCS.parent / "data" / "glacier"
    outlines = {"mask": glacier / "ice.geojson", "stable": glacier / "rock.geojson"}
    table = xrsst.check(glacier / "velocity.nc", glacier / "model.nc", **outlines).regions
    table.sst.plot()[0].figure.savefig(DOCS / "regions.png", dpi=100, bbox_inches="tight")

    names: dict = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / "inversions.md").read_text(), re.S):
        exec(code, names)
    names["figure"].savefig(DOCS / "weight.png", dpi=100)
