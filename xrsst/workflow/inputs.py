"""Opening the observations, the model and the masks of a check, lazily and once."""

import json
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst.banks import Bank
from xrsst.workflow import area, dates, fit, ground
from xrsst.workflow.area import Area
from xrsst.workflow.caveats import Caveats
from xrsst.workflow.identity import LARGEST_HASHED
from xrsst.workflow.resuming import Earlier
from xrsst.workflow.settings import READING, Settings

_NEEDED = ("residual", "sigma", "observed", "modelled", "jacobian", "x", "y")
_GROUND_SIGMA = "sigma_from_ground"


@dataclass(frozen=True)
class Inputs:
    #: It has ``residual``. If that was formed here, it also has ``observed``, from which the pass
    #: forms it again more cheaply, within any ``inside``.
    data: xr.Dataset
    area: Area
    #: The residuals on stable ground.
    ground: xr.Dataset | None
    #: What the readers assumed or doubted.
    remarks: list[products.Remark]
    #: The arguments that describe a fit to these data.
    fit: dict[str, Any]

    @property
    def is_fitted(self) -> bool:
        return self.fit["jacobian"] is not None

    @property
    def has_several_files(self) -> bool:
        return str(self.data.attrs.get("source", "")).endswith(" more")

    def recorded(self, earlier: Earlier) -> dict[str, Any]:
        """Return the attributes by which later scenes are read as these were."""
        crs = products.find_crs(self.data)
        frame = {"frame": json.dumps(crs, default=str) if crs else None}
        attrs = self.data.attrs | frame | earlier.attrs
        return {key: attrs[key] for key in ("frame", _GROUND_SIGMA) if attrs.get(key)}


def at_hand(value: Any) -> Any:
    """Load a model or a mask that is small, so that knowing it again costs no second read."""
    is_small = isinstance(value, xr.Dataset | xr.DataArray) and value.nbytes <= LARGEST_HASHED // 4
    return value.compute() if is_small else value


def open_inputs(settings: Settings, earlier: Earlier, caveats: Caveats) -> Inputs:
    """Open the data in the CRS of any earlier result, so that its patterns stay where they are."""
    fitted = fit.arguments(settings, earlier.result)
    # Arrays of the user's own may be matched with the observations by position.
    as_they_are = fitted["jacobian"] is not None or _has_own_arrays(settings)
    reading = settings.of_group(READING) | {
        "mask": None,
        "frame": json.loads(earlier.attrs.get("frame", "null")),
        "one_pass": True,
        "masked": settings.mask is not None or settings.stable is not None,
        "in_order": as_they_are,
    }
    with products.gathered() as remarks:
        settings = _with_its_live(settings, reading.get("catalog"))
        data = products.load(settings.observed, **reading)
        is_formed = data.attrs.pop(products.FORMED, False) and fitted["jacobian"] is None
        data = data[
            [name for name in _NEEDED if name in data and (name != "observed" or is_formed)]
        ]
        whole = data
        if settings.mask is not None:
            data = area.masked(
                data, products.inside(data, settings.mask).variable, crop=not as_they_are
            )
    data = dates.within(data, settings, caveats)
    data, spanned = _cropped(area.loaded_if_small(data), caveats, crop=not as_they_are)

    rock = ground.residuals(whole, settings, reading)
    if "sigma" not in data:
        sigma = earlier.attrs.get(_GROUND_SIGMA) or ground.scatter(rock, settings)
        data, rock = _with_sigma(data, rock, sigma, caveats)
    area.expect_reading(data)
    return Inputs(data, spanned, rock, remarks, fitted)


def _with_its_live(settings: Settings, catalog: Any) -> Settings:
    """Put the cubes under the mask and the stable ground in place of the word that names them."""
    given = settings.observed
    word = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
    is_named = isinstance(word, str) and word == products.ITS_LIVE
    if not is_named or (catalog is None and os.path.exists(word)):
        if catalog is not None and settings.resume is None:
            raise InputError(f"--catalog is only for the observations {products.ITS_LIVE}.")
        return settings
    if settings.mask is None or settings.model is None:
        raise InputError(
            f"{word} needs the area to read and a model to test, as in: xrsst check {word} "
            "--mask glacier.gpkg --model run.nc"
        )
    masks = {"mask": settings.mask, "stable": settings.stable}
    cubes, masks = products.cubes_for_a_check(masks, catalog, settings.start, settings.end)
    return replace(settings, observed=cubes, **masks)


def _has_own_arrays(settings: Settings) -> bool:
    on_a_map = (settings.mask, settings.stable)
    others = (settings.regions, settings.tolerance, settings.weights)
    return (
        any(isinstance(mask, np.ndarray | xr.DataArray) and mask.ndim > 2 for mask in on_a_map)
        or any(isinstance(given, xr.DataArray) for given in others)
        or (isinstance(settings.bank, Bank) and settings.bank._has_own_patterns)
    )


def _cropped(data: xr.Dataset, caveats: Caveats, *, crop: bool) -> tuple[xr.Dataset, Area]:
    """Return the data without the margin of their grid, and the area that is left."""
    name = "observed" if "observed" in data else "residual"
    box: dict[Any, slice] = {}
    if "inside" not in data:
        data, box = area.within_the_values(data, name)
    data = _with_residual(data)
    part = area.cropped(data, box)
    modelled = area.within_the_model(part)
    if crop and part[name].size > max(modelled[name].size, area.SMALL):
        caveats.notes.append(
            "Part of the observed grid lies outside the model's area, and was not read or tested."
        )
        part = modelled
    return part if crop else data, area.area_of(modelled)


def _with_residual(data: xr.Dataset) -> xr.Dataset:
    """Form the residual from the blocks that the data now have, and within the mask."""
    residual = data["residual"].variable
    values = residual
    if "observed" in data and residual.chunks:
        values = data["observed"].variable.astype(np.float64) - data["modelled"].variable
    if "inside" in data:
        values = values.where(data["inside"].variable)
    return data.assign(residual=residual.copy(data=values.transpose(*residual.dims).data))


def _with_sigma(
    data: xr.Dataset, rock: xr.Dataset | None, sigma: float | None, caveats: Caveats
) -> tuple[xr.Dataset, xr.Dataset | None]:
    if not sigma:
        return data, rock
    caveats.notes.append(
        f"The data state no errors, so σ is the scatter on stable ground, {sigma:.3g}."
    )
    data = data.assign(sigma=float(sigma)).assign_attrs({_GROUND_SIGMA: float(sigma)})
    return data, None if rock is None else rock.assign(sigma=float(sigma))
