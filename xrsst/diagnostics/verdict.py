"""From log E to the verdict, for one test or for several that share it."""

import json
import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xrsst.diagnostics import last_look
from xrsst.diagnostics.bettors import shares
from xrsst.diagnostics.ledger import step_labels
from xrsst.diagnostics.stored import combined_dims, sequence_of
from xrsst.engine import lazy
from xrsst.engine.lazy import Array


def verdict(
    log_e: xr.Variable, sequence: str | None, alpha: float, last: xr.Variable | None = None
) -> dict[Hashable, xr.Variable]:
    """Return ``log_e``, with the ``rejected``, ``stop`` and ``p_value`` that follow from it.

    ``last`` is the p-value of a last look, if there is one.
    """
    tests = tuple(dim for dim in log_e.dims if dim != sequence)
    values = log_e.data[..., None] if sequence is None else log_e.transpose(*tests, sequence).data
    stop = lazy.first_step(values >= last_look.threshold(alpha, has_last_look=last is not None))
    p_value = np.exp(-np.maximum(lazy.largest(values), 0))
    variables: dict[Hashable, xr.Variable] = {"log_e": log_e}
    if last is not None:
        at_the_end = last.transpose(*tests).data / (1 - last_look.RUNNING_SHARE)
        stop = np.where(np.isnan(stop) & (at_the_end <= alpha), values.shape[-1], stop)
        p_value = np.minimum(np.minimum(p_value / last_look.RUNNING_SHARE, at_the_end), 1)
        name = {"long_name": "p-value of the final log E alone"}
        variables[last_look.P_VALUE] = xr.Variable(last.dims, last.data, name)
    arrays = {"rejected": ~np.isnan(stop), "stop": stop, "p_value": p_value}
    return variables | {name: xr.Variable(tests, array) for name, array in arrays.items()}


def threshold(result: xr.Dataset) -> float:
    """Return the log E at which a result's running test rejects."""
    return last_look.threshold(result.attrs["alpha"], has_last_look=last_look.P_VALUE in result)


def with_trajectory(result: xr.Dataset, log_e: xr.Variable) -> xr.Dataset:
    """Return the result with another trajectory, and the verdict that follows from it.

    Tests that the trajectory no longer tells apart share their last look too.
    """
    if (last := result.variables.get(last_look.P_VALUE)) is not None:
        last = last_look.of_any(last, [dim for dim in last.dims if dim not in log_e.dims])
    return result.assign(verdict(log_e, sequence_of(result), result.attrs["alpha"], last))


def with_onset(result: xr.Dataset) -> xr.Dataset:
    """With ``onset``, where it is rejected. Of tests that share a verdict, the richest gives it."""
    if "onset_step" not in result:
        return result
    members, held = combined_dims(result), result["wealth"].variable.sum("expert")
    step = (
        result["onset_step"].variable.where(held == held.max(members)).fillna(np.inf).min(members)
    )
    step = step.where(result["rejected"].variable).transpose(*result["rejected"].dims)
    labels = step_labels(result.coords, sequence_of(result))
    return result.assign(onset=(step.dims, label_at(labels, sequence_of(result), step.data)))


def label_at(labels: dict[str, xr.Variable], sequence: str | None, steps: Array) -> Array:
    """The date or else the label of these steps; without either, their positions. NaN stays."""
    usable = (labels[name].values for name in ("time", sequence or "") if name in labels)
    values = next(
        (values for values in usable if values.dtype.kind in "Mfiu" or _dated(values)), None
    )
    if values is None:
        return steps
    values = np.append(values, np.datetime64("NaT", "s") if values.dtype.kind == "M" else np.nan)
    at: Array = np.where(np.isfinite(steps), steps, -1).astype(np.int64)
    return (
        at.map_blocks(values.take, dtype=values.dtype)
        if lazy.is_lazy(at)
        else np.asarray(values[at])
    )


def _dated(labels: np.ndarray) -> bool:
    """In a model's calendar."""
    return bool(labels.size) and hasattr(labels.flat[0], "calendar")


def final_log_e(result: xr.Dataset) -> xr.DataArray:
    sequence = sequence_of(result)
    if sequence is None:
        return result["log_e"]
    return result["log_e"].isel({sequence: slice(-1, None)}).sum(sequence, skipna=False)


def mean_evidence(log_e: xr.Variable, dims: Sequence[Hashable]) -> xr.Variable:
    """The log of the mean of E along some dimensions of tests."""
    if not dims:
        return log_e
    axes = tuple(log_e.get_axis_num(dims))
    logs: Array = log_e.data
    highest = logs.max(axis=axes, keepdims=True)
    mean = np.exp(logs - highest).sum(axis=axes) / math.prod(logs.shape[axis] for axis in axes)
    kept = [dim for dim in log_e.dims if dim not in dims]
    return xr.Variable(kept, highest.squeeze(axes) + np.log(mean))


def sharing_wealth(result: xr.Dataset, members: list[str]) -> xr.Dataset:
    """The result with its wealth, counts and doubts pooled over tests that share a verdict."""
    logs = result["log_wealth"].variable.transpose(..., "expert")
    axes = tuple(logs.get_axis_num([*members, "expert"]))
    wealth = logs.copy(data=shares(logs.data, result["prior"].values, axes))
    share = result["basis_share"].variable
    within = share.sum("basis")
    dims = [dim for dim in members if dim in result["n_obs"].dims]
    pooled = {
        "wealth": wealth,
        "basis_share": share / within.where(within > 0, 1) * wealth.sum("expert"),
        "n_obs": result["n_obs"].variable.sum(dims),
    }
    if "reliable" in result:  # Format 1 has none.
        pooled["reliable"] = result["reliable"].variable.all(dims)
    return result.assign(pooled).assign_attrs(combined=json.dumps(members))
