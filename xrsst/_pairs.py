"""What the labels say of scenes as image pairs: their dates, their mission and their kind."""

import re
import unicodedata
import zlib
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

#: The attribute of ``time_start`` that says whether scenes are pairs, mosaics or instants.
KIND = "scene_kind"
DAY = 86400.0
RADAR = "Sentinel-1"
# A pair is labelled by its first image, and its second may come from a sister satellite.
_MISSIONS = {
    RADAR: r"(s|sen|sentinel)?1[a-d]|(s|sen|sentinel)1",
    "Sentinel-2": r"(s|sen|sentinel)?2[a-d]|(s|sen|sentinel)2",
    "Landsat": r"(l[cemots]?|landsat)?0?[4-9]|landsat|l",
}
_OTHER_RADARS = re.compile(r"sar|^(tsx|tdx|ers|alos|csk|rs2|envisat)|tandem")
_ON_THE_GROUND = re.compile(r"gps|gnss|stake|pole|theodolite|station|survey|insitu|ground|^$")
#: The longest pair of each class of lengths but the last, in days.
LENGTHS = np.array([16, 32, 64, 128, 256])


class Pairs(NamedTuple):
    """Arrays over the scenes. A result stores them as the columns of one table."""

    #: In seconds since 1970, or NaN for a scene that has no date.
    start: np.ndarray
    end: np.ndarray
    #: A number that stands for its mission.
    mission: np.ndarray
    #: Whether it is a velocity from two images, whether those are optical, and whether it is a mean
    #: over its span.
    is_pair: np.ndarray
    is_optical: np.ndarray
    is_mosaic: np.ndarray
    #: Bets are made batch by batch. One that only follows on in time continues the batch before.
    batch: np.ndarray

    def table(self) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*self), axis=-1).astype(np.float64)

    @classmethod
    def of(cls, table: np.ndarray) -> "Pairs":
        return cls(*table.T)


def joined(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return the table of ``Pairs`` of some scenes followed by those of another batch."""
    before, after = Pairs.of(earlier), Pairs.of(later)
    batch = before.batch.max(initial=0)
    last = np.fmax.reduce(before.end[before.batch == batch], initial=-np.inf)
    comes_late = (np.floor(after.end / DAY) <= np.floor(last / DAY)).any()
    return np.concatenate([earlier, after._replace(batch=batch + comes_late).table()])


def mission_of(sensor: str) -> str:
    plain = re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", sensor).casefold())
    known = (name for name, pattern in _MISSIONS.items() if re.fullmatch(pattern, plain))
    return next(known, plain)


def missions(data: xr.Dataset | xr.DataArray, count: int) -> np.ndarray:
    """Return the name of each scene's mission, which is empty where no sensor is named."""
    names = data.variables if isinstance(data, xr.Dataset) else data.coords
    sensors = np.ravel(data["sensor"].values) if "sensor" in names else np.array([""], object)
    numbers, distinct = pd.factorize(sensors, use_na_sentinel=False)
    named = np.array([mission_of(str(sensor)) for sensor in distinct], object)
    return np.broadcast_to(named[numbers], count)


def is_satellite(mission: str) -> bool:
    return not _ON_THE_GROUND.search(mission)


def describe(residual: xr.DataArray, spans: np.ndarray) -> Pairs:
    """Describe the scenes of these residuals, from their middles and lengths (2, scene)."""
    middle, length = spans
    names = missions(residual, len(middle))
    numbers, distinct = pd.factorize(names)

    def each(test: np.ndarray) -> np.ndarray:
        return np.asarray(test)[numbers]

    kind = (
        residual["time_start"].attrs.get(KIND, "pairs") if "time_start" in residual.coords else ""
    )
    is_pair = (length > 0) & (kind == "pairs") & (residual.attrs.get("units") == "m/yr")
    if "obs" in residual.dims:
        is_pair &= each(np.array([is_satellite(name) for name in distinct], bool))
    is_radar = np.array([name == RADAR or bool(_OTHER_RADARS.search(name)) for name in distinct])
    return Pairs(
        middle - length / 2,
        middle + length / 2,
        each(np.array([zlib.crc32(name.encode()) for name in distinct])),
        is_pair,
        is_pair & ~each(is_radar.astype(bool)),
        np.full(len(middle), kind == "mosaics"),
        np.zeros(len(middle)),
    )


def length_class(days: np.ndarray) -> np.ndarray:
    """Return the class of each pair's length. Orbits come minutes late, so days are rounded."""
    return np.searchsorted(LENGTHS, np.round(np.nan_to_num(days)))


def length_name(number: int) -> str:
    if number == len(LENGTHS):
        return f"over {LENGTHS[-1]} days"
    return f"{LENGTHS[number - 1] + 1 if number else 1} to {LENGTHS[number]} days"
