"""A table of regions as CSV, or as a GeoPackage for GIS."""

import csv
import io
import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._errors import InputError, require
from xrsst._store import replacing
from xrsst.products._crs import is_geographic, to_map_units

_COLUMNS = ("bias", "lower", "upper", "tolerance", "rmse", "chi2", "n_obs", "log_e", "flagged")
_SUFFIXES = (".csv", ".gpkg")


def save_regions(
    table: xr.Dataset, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Save a table of regions, with a row for each region and component. This computes.

    Parameters
    ----------
    table
        From :func:`by_region`, or the ``regions`` of :func:`check`'s findings.
    path
        A ``.csv`` file, or a ``.gpkg`` file, which has the outlines too and needs the ``geo``
        extra. In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    overwrite
        Whether to replace an existing file.
    """
    check_name(path)
    frame = rows(table)
    frame = frame if frame["component"].any() else frame.drop(columns="component")
    with replacing(path, overwrite=overwrite) as draft:
        if Path(path).suffix.lower() == ".gpkg":
            draft.write_bytes(_geopackage(frame, table))
        else:
            plain = frame.drop(columns="outline", errors="ignore").map(_inert)
            plain.to_csv(draft, index=False, quoting=csv.QUOTE_NONNUMERIC)


def _geopackage(frame: pd.DataFrame, table: xr.Dataset) -> bytes:
    """Build the file in memory, since GDAL reports a full disk as a fault of its database."""
    shapes = require("geopandas", "geo").GeoSeries(outlines(frame, table), frame.index)
    if table.attrs["crs"]:
        crs = {"crs_wkt": table.attrs["crs"]}
        unit = to_map_units(json.loads(table.attrs["coordinate_units"]).get("x"), crs)
        shapes = shapes.scale(unit, unit, origin=(0, 0)) if unit != 1 else shapes
    located = frame.drop(columns="outline", errors="ignore").set_geometry(shapes)
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of no CRS
        located.set_crs(table.attrs["crs"] or None).to_file(file, driver="GPKG", layer="regions")
    return file.getvalue()


def check_name(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path} must end in .csv or .gpkg, which says how to save the table.")


def rows(table: xr.Dataset) -> pd.DataFrame:
    if not isinstance(table, xr.Dataset) or table.attrs.get("xrsst_kind") != "regions":
        raise InputError(
            "This needs the Dataset that xrsst.by_region returned, with its attributes."
        )
    names = [
        name
        for name in (*_COLUMNS, "onset", "bias_since", "reliable", "breakdown", "speed")
        if name in table
    ]
    part = table[names].compute()
    dims = ["region", *(dim for dim in part["bias"].dims if dim != "region")]
    unused = [n for n, coord in part.coords.items() if "region" not in coord.dims and n not in dims]
    part = part.drop_vars([name for name in unused if name != "component"])
    frame = (
        (part if "region" in part.dims else part.expand_dims("region"))
        .to_dataframe(dims)
        .reset_index()
    )
    if "component" not in frame:
        frame.insert(1, "component", "")
        dims.append("component")
    status = np.where(frame["flagged"], "flagged", "not flagged")
    frame.insert(len(dims), "status", np.where(frame["log_e"].isna(), "not tested", status))
    return frame.assign(
        units=table.attrs["residual_units"],
        region=frame["region"].astype(str),
        component=frame["component"].astype(str),
    )


def clearest_first(frame: pd.DataFrame) -> pd.DataFrame:
    """Flagged rows first, by how far from zero their bias surely is: a sliver's may be noise."""
    sure = np.fmax(frame["lower"], -frame["upper"]).fillna(-np.inf)
    sure = frame["bias_since"].abs().fillna(sure) if "bias_since" in frame else sure
    keys = (-frame["bias"].abs().fillna(-1), -sure, frame["n_obs"] == 0, ~frame["flagged"])
    return frame.iloc[np.lexsort(keys)]


def outlines(frame: pd.DataFrame, table: xr.Dataset) -> np.ndarray:
    """A shape for each row: its outline, its tile, or else its centre."""
    shapely = require("shapely", "geo")
    if "outline" in frame:
        return shapely.from_wkt(frame["outline"].to_numpy(object))
    if not {"x", "y"} <= set(frame):
        raise InputError("These regions have no place on a map. Save the table as CSV.")
    if (side := tile_side(table)) is None:
        return shapely.points(frame["x"], frame["y"])
    x, y = frame["x"].to_numpy(), frame["y"].to_numpy()
    south, north = y - side / 2, y + side / 2
    if is_geographic({"crs_wkt": table.attrs["crs"]}):
        # A tile ends at a pole, and its y may have been moved there.
        south = np.floor(y / side) * side
        south, north = np.clip([south, south + side], -90, 90)
    return shapely.box(x - side / 2, south, x + side / 2, north)


def tile_side(table: xr.Dataset) -> float | None:
    kind, _, identity = table.attrs["regions"].partition(" ")
    return float(identity) if kind == "tiles" else None


def _inert(value: Any) -> Any:
    runs = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if runs else value
