"""The findings as plain values, for JSON."""

import json
import math
from typing import Any

import pandas as pd
import xarray as xr

from xrsst.engine.robust_terms import UNDERSTATED
from xrsst.regions.export import tile_side
from xrsst.reporting import calibration, places, runs, sentences, times
from xrsst.reporting.checked import Checked

_LISTED = 100


def summary(checked: Checked) -> dict[str, Any]:
    """Over many runs, the entries from ``rejected`` to ``n_obs`` hold one value a run."""
    result, decision = checked.result, checked.decision
    arrays = {**result, **checked.evidence, "log_e": decision.final_log_e}
    arrays["rejected"] = checked.rejected if checked.is_robust else arrays["rejected"]
    found: dict[str, Any] = {"verdict": decision.verdict}
    for name in ("rejected", "log_e", "p_value", "stop", "reliable", "n_obs"):
        found[name] = _plain(arrays.get(name))
    if checked.runs:
        found["runs"] = result["rejected"].size
        found["run_dimensions"] = list(map(str, checked.runs))
        found["verdicts"] = _plain(decision.each)
        found["detection_rate"] = float(arrays["rejected"].mean())
        found["median_stop"] = checked.median_stop
    elif checked.crossed:
        found["stop"] = int(found["stop"])
    factor = xr.full_like(result["sums"].isel(term=0), UNDERSTATED if decision.is_short else 1.0)
    fallback = {"log_e": _plain(decision.fallback_log_e), "sigma_factor": _plain(factor)}
    calibrated = checked.calibration
    leading = [] if calibrated is None else calibration.answer(calibrated)
    found |= {
        "summary": " ".join(
            [*leading, *runs.answer(checked), sentences.verdict(checked), *places.where(checked)]
        ),
        "regions": _regions(checked),
        "ranking": runs.facts(checked),
        "calibration": None if calibrated is None else calibration.facts(calibrated),
        **times.facts(checked),
        "fallback": fallback if decision.fell_back else None,
        "alpha": result.attrs["alpha"],
        "steps": checked.steps,
        "caveats": checked.caveats,
        "notes": checked.notes,
        "scenes": checked.scenes,
        "observations": checked.observations,
        "units": result.attrs["residual_units"],
        "patterns": checked.leading,
        "comparison": None if checked.comparison is None else _by_test(checked.comparison),
        "noise_check": None if checked.noise_check is None else _lists(checked.noise_check),
        "settings": checked.settings,
    }
    return _finite(found)


def _regions(checked: Checked) -> dict[str, Any] | None:
    if (regional := checked.regional) is None:
        return None
    table, rows = regional.table, regional.rows
    worst = rows.drop(columns=["outline", "units"], errors="ignore").head(_LISTED)
    bias = regional.product_bias
    return {
        "kind": table.attrs["region_kind"],
        "tile_side": tile_side(table),
        "tolerance": table.attrs["tolerance"],
        "noise": json.loads(table.attrs["noise"])["name"],
        "tested": regional.tested,
        "not_tested": table.sizes["region"] - regional.tested,
        "flagged": int(rows.loc[rows["flagged"], "region"].nunique()),
        "overall": _records(regional.overall.drop(columns=["log_e", "tolerance"])),
        "worst": _records(worst),
        "groups": regional.groups and _records(regional.groups[1].drop(columns="tolerance")),
        "stable_ground": bias
        and dict(zip(("typical_bias", "least_tolerance", "tiles"), bias, strict=True)),
    }


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return json.loads(frame.to_json(orient="records", double_precision=15, date_format="iso"))


def _plain(array: xr.DataArray | None) -> Any:
    return None if array is None else array.squeeze().values.tolist()


def _lists(data: xr.Dataset) -> dict[str, Any]:
    return {str(name): _plain(array) for name, array in data.items()}


def _by_test(comparison: xr.Dataset) -> dict[str, Any]:
    table = comparison.reset_coords("exact_level")
    return {str(test): _lists(table.sel(test=test)) for test in comparison["test"].values}


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
