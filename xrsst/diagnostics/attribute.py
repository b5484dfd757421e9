"""Which patterns won, and how large they are."""

from typing import Any

import numpy as np
import xarray as xr

from xrsst.diagnostics.ranking import ranks, strength
from xrsst.diagnostics.stored import BASIS, check_result, combined_dims, storable
from xrsst.engine import time_factors
from xrsst.engine.lazy import over_tests


def attribute(result: xr.Dataset) -> xr.Dataset:
    """Rank the patterns, and give each one's amplitude with an interval.

    An amplitude is the weighted least-squares projection of the residuals on that one pattern,
    Σ(φr/σ²) / Σ(φ²/σ²), over the locations seen. Patterns overlap, so amplitudes do not add;
    :func:`correct` fits several together. With probability 1 − α, the intervals cover the model
    error's own projections for all patterns and at all steps at once. With ``jacobian=``, the
    pattern is fitted together with the Jacobian's columns, so its amplitude includes the part
    that the fit absorbed.

    For the attribution at the stopping time, test the data up to there:
    ``attribute(eprocess(data.head(obs=int(result.stop)), bank))``.

    Parameters
    ----------
    result
        From :func:`eprocess` or :func:`combine`.

    Returns
    -------
    xarray.Dataset
        Along ``pattern``: ``share`` of the wealth; ``rank``, by each pattern's best expert, with
        1 the strongest; and ``amplitude``, ``lower`` and ``upper``, in the residual's units.
        Bounds are NaN where the noise model gives none, and amplitudes where the data do not
        show the pattern. ``effective_experts`` is 1 / Σ wealth². Seasons and trends are fitted
        together with a steady error. Their patterns have ``season_amplitude``, which is half the
        range, with ``season_peak``, a date in the first scene's year; and ``trend``, per year.
    """
    result = check_result(result, "attribute", all_steps=True)
    result = result.drop_vars([name for name in result.coords if "expert" in result[name].dims])
    prefix = f"{BASIS}_"
    names = {n: str(n).removeprefix(prefix) for n in result.variables if str(n).startswith(prefix)}
    result = result.rename({BASIS: "pattern", **names}).transpose(..., "pattern")
    best, amplitude, margin = result["best"], result["estimate"], result["margin"]
    rank = over_tests(ranks, best.ndim - 1, best.shape[-1:], strength(best, amplitude).data).astype(
        np.int64
    )
    members = [dim for dim in combined_dims(result) if dim in result.dims]
    units = {"units": unit} if (unit := result.attrs["residual_units"]) else {}
    described: dict[str, tuple[xr.DataArray, dict[str, str]]] = {
        "share": (result["share"], {"long_name": "share of the final wealth"}),
        "rank": (best.copy(data=rank), {"long_name": "rank by the pattern's best expert"}),
        "amplitude": (amplitude, {"long_name": "amplitude", **units}),
        "lower": (amplitude - margin, {"long_name": "lower bound of the amplitude", **units}),
        "upper": (amplitude + margin, {"long_name": "upper bound of the amplitude", **units}),
        "effective_experts": (
            1 / (result["wealth"] ** 2).sum([*members, "expert"], skipna=False),
            {"long_name": "effective number of experts"},
        ),
    }
    if "timing" in result.coords:
        described |= _in_time(amplitude, result.attrs["time_origin"], units)
    variables = {
        name: (array.dims, array.data, attrs) for name, (array, attrs) in described.items()
    }
    attrs = {key: result.attrs[key] for key in ("alpha", "bank", "noise", "xrsst_version")}
    return storable(xr.Dataset(variables, best.coords, attrs))


def _in_time(amplitude: xr.DataArray, origin: float, units: dict[str, str]) -> dict[str, Any]:
    timing, steady = amplitude["timing"].values, amplitude["steady"].values
    column = {key: number for number, key in enumerate(zip(timing, steady, strict=True))}

    def part(name: str, among: tuple[str, ...]) -> xr.Variable:
        """For the patterns of these timings, the amplitude of their sibling of that name."""
        at = [column.get((name, own), 0) for own in steady]
        return amplitude.variable[..., at].where(xr.Variable("pattern", np.isin(timing, among)))

    found: dict[str, Any] = {}
    if time_factors.SEASON[0] in timing:
        cosine, sine = (part(name, time_factors.SEASON) for name in time_factors.SEASON)
        year = np.datetime64(int(origin), "s").astype("M8[Y]").astype("M8[s]")
        peak = cosine.copy(data=year + time_factors.peak(cosine.data, sine.data).astype("m8[s]"))
        found["season_amplitude"] = np.hypot(cosine, sine), {"long_name": "half the range", **units}
        found["season_peak"] = peak, {"long_name": "when the pattern is highest"}
    if "trend" in timing:
        per_year = {"units": f"{units['units']} per year"} if units else {}
        found["trend"] = part("trend", ("trend",)), {"long_name": "change per year", **per_year}
    return found
