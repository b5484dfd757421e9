"""All that exists only to continue results and tables in the formats of earlier releases."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from xrsst import _pairs
from xrsst._roles import Roles, spans
from xrsst.diagnostics.ledger import MOST_POINTS, STEP, Ledger, is_record
from xrsst.engine import scene_table

#: A result that does not know these was made before models were converted, and goes on so.
_UNCONVERTED = ("model_metres", "model_year_days")
#: The endings of the options of that kind, which no result can be blamed for lacking.
MEASURES = ("metres", "year_days", "dates", "time")
#: A result of format 1 recorded only these options.
_OPTIONS_1 = "model mask var sigma"


def ledger_of_result_1(ledger: Ledger, result: xr.Dataset, roles: Roles) -> Ledger:
    """Complete the ledger. All that is known is that an empty step left the evidence as it was."""
    log_e = result["log_e"].variable
    steps = log_e.set_dims([*log_e.dims, STEP]) if ledger.sequence is None else log_e
    steps = steps.transpose(..., ledger.sequence or STEP).data
    before = np.concatenate([np.zeros((*steps.shape[:-1], 1)), steps[..., :-1]], axis=-1)
    filled = (steps != before).any(axis=tuple(range(steps.ndim - 1)))
    if not is_record(roles):
        rows = scene_table.unknown(filled)
        return replace(ledger, scene_table=np.broadcast_to(rows, roles.shape + rows.shape))
    if roles.sequence is None:
        filled = np.ones(1 if ledger.point_key is None else len(ledger.point_key), bool)
    value = np.where(filled, np.float32("inf"), np.float32("nan"))[:MOST_POINTS]
    shape = roles.shape + value.shape
    dated = "time" in ledger.labels and ledger.labels["time"].dtype.kind == "M"
    return replace(
        ledger,
        points=len(filled),
        point_value=np.broadcast_to(value, shape),
        point_place=np.zeros(shape, np.int32),
        point_time=ledger.label_times()[:MOST_POINTS] if dated and roles.sequence else None,
    )


def result_for_check(result: xr.Dataset) -> xr.Dataset:
    """Say in today's terms what ``check`` did by default for a result of format 1 or 2."""
    attrs = result.attrs
    number = int(attrs["xrsst_format"])
    given = json.loads(attrs.get("inputs", "{}"))
    known = attrs.get("inputs_known", _OPTIONS_1 if "inputs" in attrs else "").split()
    # Without recorded inputs, a result of format 2 comes from ``eprocess``, at any time.
    if "inputs" in attrs or number == 1:
        given |= {name: ["same", ""] for name in _UNCONVERTED if name not in known}
    attrs = {"inputs": json.dumps(given), "inputs_known": " ".join(known)}
    attrs |= {"pair_choice": "arrival"} if number < 3 else {}
    return result.drop_vars("fallback_sums", errors="ignore").assign_attrs(attrs)


def regions_2(table: xr.Dataset) -> xr.Dataset:
    """Add each scene's dates, count and speed to a table that lacks them, as in format 1."""
    if "scene_count" in table:
        return table
    sequence = table.attrs["scene_dim"]
    steps = [sequence] if sequence else []
    bias, overall = table["scene_bias"], table["overall_scenes"]

    def counts(mean: xr.DataArray, total: xr.DataArray) -> xr.DataArray:
        """Share a region's observations evenly among the scenes that saw it."""
        return (0 * mean + total / mean.notnull().sum(steps).clip(1)).drop_attrs()

    whole = counts(overall.isel(scene_field=0), table["overall_sums"].isel(region_term=0))
    fields = xr.Variable("scene_field", [1.0, 0.0, 0.0])
    added = (whole.variable * fields).transpose(*overall.dims)
    count = table.sizes.get(sequence, 1)
    dates = spans(table, sequence if sequence != "obs" else "time")
    sides = np.full((2, count), np.nan) if dates is None else [np.resize(d, count) for d in dates]
    pairs = ("paired_scene", "pair_field"), _pairs.describe(bias, np.array(sides)).table()
    return table.drop_vars("overall_scenes").assign(
        scene_count=counts(bias, table["n_obs"]),
        scene_speed=0 * bias,
        scene_scatter=0 * bias,
        overall_scenes=xr.Variable.concat([overall.variable, added], "scene_field"),
        scene_pairs=table.variables.get("scene_pairs", pairs),
    )
