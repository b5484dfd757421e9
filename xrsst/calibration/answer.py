"""What a calibration finds, and the Dataset that stores it."""

import json
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xrsst._roles import Roles
from xrsst._store import stamp
from xrsst.calibration.misfits import Misfits
from xrsst.diagnostics import stored
from xrsst.noise._null import recorded
from xrsst.products import as_text, find_crs
from xrsst.reporting import calibration as wording

_MEANINGS = {
    "estimate": "best value; with a Jacobian, the change to make",
    "lower": "lower end of the range",
    "upper": "upper end of the range",
    "constrained": "whether the data narrow the range",
    "at_edge": "whether the best values lie at an end of the sampled range",
    "prior_lower": "least value in the runs",
    "prior_upper": "greatest value in the runs",
    "logarithmic": "whether the prior is uniform in the logarithm",
    "base": "value in the base run",
    "change": "change to make to the base run",
    "correlation": "correlation between the parameters' errors",
    "rejected": "whether no values of the parameters fit",
    "log_e": "log of the evidence that no values fit",
    "log_e_heavy_tails": "log_e if the errors had the heavy tails of Student's t",
    "remaining": "mean of observed minus modelled at the best values",
    "stands_out": "whether the errors cannot explain the remaining misfit",
    "speed": "typical speed, averaged as the misfit is",
    "n_obs": "observations used",
    "sensitivity": "change in the modelled mean for each unit of the parameter",
    "weight": "weight of the run",
    "effective_runs": "effective number of weighted runs",
    "samples": "draws from the posterior",
    "discrepancy": "size of the model's own error; for velocities, a share of the speed",
    "explained": "share of the variance of held-out runs that the emulator explains",
    "emulator_error": "error of the emulator in a typical region, over that of the observations",
    "families": "groups of runs that were held out in turn",
}


@dataclass(frozen=True)
class Answer:
    #: "emulator", or for a local answer "runs" or "jacobian".
    method: str
    #: A row for each parameter, and a column for each variable that describes one.
    parameters: pd.DataFrame
    correlation: np.ndarray
    #: Over the columns of the misfits; and over (parameter, column).
    remaining: np.ndarray
    stands_out: np.ndarray
    sensitivity: np.ndarray
    log_e: float
    caveats: list[str]
    notes: list[str]
    #: Of an ensemble: the weights by the runs' positions, draws (sample, parameter), and numbers.
    weights: pd.Series | None = None
    samples: np.ndarray | None = None
    figures: dict[str, float] = field(default_factory=dict)


def pack(
    answer: Answer,
    misfits: Misfits,
    roles: Roles,
    runs: pd.Index | None,
    quantity: str,
    alpha: float,
) -> xr.Dataset:
    """``runs`` are the labels of all the runs, or None for a Jacobian."""
    variables: dict[str, Any] = {
        name: ("parameter", column.to_numpy()) for name, column in answer.parameters.items()
    }
    variables |= {
        "correlation": (("parameter", "other_parameter"), answer.correlation),
        "rejected": ((), answer.log_e >= -math.log(alpha)),
        "log_e": ((), answer.log_e),
        **{name: ((), value) for name, value in answer.figures.items()},
        **_by_region(answer, misfits),
    }
    names = answer.parameters.index.to_numpy()
    coords: dict[Hashable, Any] = {name: (name, names) for name in ("parameter", "other_parameter")}
    if answer.weights is not None and runs is not None:
        variables["weight"] = "model", answer.weights.reindex(range(len(runs)), fill_value=0).values
        variables["samples"] = ("sample", "parameter"), answer.samples
        coords["model"] = "model", runs.to_numpy()
    if len(misfits.components) > 1:
        coords["component"] = "component", np.array(misfits.components, object)

    regions = misfits.regions
    table = regions.table[misfits.is_seen.any(axis=0)]
    place_units = {name: str(place.attrs.get("units", "")) for name, place in roles.places.items()}
    coords["region"] = "region", table.index.to_numpy()
    for name in table:
        coords[name] = "region", table[name].to_numpy(float if name in ("x", "y") else object)
    attrs = stamp("calibration") | {
        "method": answer.method,
        "alpha": alpha,
        "noise": recorded(misfits.noise),
        "component": misfits.components[0],
        "quantity": quantity,
        "regions": f"{regions.kind} {regions.identity}".strip(),
        "residual_units": roles.units,
        "coordinate_units": json.dumps(place_units),
        "crs": "" if (crs := find_crs(roles.residual)) is None else as_text(crs),
        "caveats": json.dumps(answer.caveats),
        "notes": json.dumps(answer.notes),
    }
    attrs["runs"] = 0 if answer.weights is None else len(answer.weights)
    described = {name: (*parts, _described(name, roles.units)) for name, parts in variables.items()}
    calibration = stored.dataset(described, coords, attrs)
    return calibration.assign_attrs(summary=" ".join(wording.answer(calibration)))


def _by_region(answer: Answer, misfits: Misfits) -> dict[str, Any]:
    """Return the first component's figures, and those of each if there are several."""
    is_seen = misfits.is_seen[:, misfits.is_seen.any(axis=0)]

    def laid_out(values: np.ndarray, fill: float) -> np.ndarray:
        table = np.full((*values.shape[:-1], *is_seen.shape), fill, values.dtype)
        table[..., is_seen] = values
        return table

    remaining = laid_out(answer.remaining, np.nan)
    sensitivity = laid_out(answer.sensitivity, np.nan)
    stands_out = laid_out(answer.stands_out, False)
    counts = np.nansum(misfits.scenes.count, axis=-1).astype(np.int64)
    variables = {
        "remaining": ("region", remaining[0]),
        "stands_out": ("region", stands_out[0]),
        "sensitivity": (("parameter", "region"), sensitivity[:, 0]),
        "speed": ("region", laid_out(misfits.average(misfits.scenes.speed), np.nan)[0]),
        "n_obs": ("region", laid_out(counts, 0).sum(axis=0)),
    }
    if len(is_seen) > 1:
        variables |= {
            "component_remaining": (("component", "region"), remaining),
            "component_stands_out": (("component", "region"), stands_out),
            "component_sensitivity": (("parameter", "component", "region"), sensitivity),
        }
    return variables


def _described(name: str, units: str) -> dict[str, str]:
    name = name.removeprefix("component_")
    has_units = units and name in ("remaining", "speed")
    return {"long_name": _MEANINGS[name]} | ({"units": units} if has_units else {})
