"""What only the residuals can show: observations outside the model, and what is worth a word."""

import itertools

import numpy as np
import xarray as xr

from xrsst.products._blocks import BLOCK_CELLS
from xrsst.products._conventions import is_velocity
from xrsst.products._options import MODEL
from xrsst.products._remarks import ZEROS, Remark, gathered, one_for_each_topic
from xrsst.products.reading.values import judge_zeros

#: Data of up to so many cells are counted whole. Of larger ones, a few blocks are read.
_COUNTED, _BLOCKS = 4 * BLOCK_CELLS, 4
#: An assumption is worth a note if it could shift the fastest ice by this share of σ.
_NOTICEABLE = 0.1


def reviewed(data: xr.Dataset, remarks: list[Remark], *, zeros_anew: bool) -> list[Remark]:
    """The remarks of ``load`` that hold for its result, and the observations that it lost.

    This computes. With ``zeros_anew``, gaps stored as zeros are looked for again, since a mask may
    have removed those that were found on opening.
    """
    remarks = one_for_each_topic(remarks)
    if not {"observed", "modelled"} <= set(data) or "quantity" not in data.attrs:
        return remarks
    windows, outside, seen, fastest = _windows(data["residual"].variable), 0, 0, 0.0
    sigma: list[float] = []
    is_open = any(remark.share for remark in remarks)
    quantity = data.attrs.get("quantity")
    # On opening, only some of the files were sampled.
    zeros_anew |= data["residual"].chunks is None and all(r.topic != ZEROS for r in remarks)
    zeros_anew &= quantity in ("velocity", "speed") or is_velocity(quantity)
    samples = []
    for window in windows:
        part = data.isel(window)
        model = part["modelled"].variable.compute()
        fastest = max(fastest, float(np.fmax.reduce(abs(model.values), axis=None, initial=0)))
        if is_open and "sigma" in part and not sigma:
            sigma = [np.nanmedian(s) for s in [part["sigma"].values] if np.isfinite(s).any()]
        # What only some of several runs lack is counted by their ranking.
        lacking = model.isnull().all(set(model.dims) & {MODEL})
        lacking = lacking.any(set(model.dims) & {"component"})
        if not (zeros_anew or lacking.any() or outside):
            continue
        observed = (
            part["observed"].variable.transpose("component", ..., missing_dims="ignore").compute()
        )
        valid = observed.notnull().any([dim for dim in observed.dims if dim == "component"])
        outside, seen = outside + int((valid & lacking).sum()), seen + int(valid.sum())
        values = observed.values.reshape(observed.sizes.get("component", 1), -1)
        samples += [values[:, np.isfinite(values).all(axis=0)]] * zeros_anew
    if zeros_anew:
        with gathered() as found:
            if (sample := np.concatenate(samples, axis=1)).size:
                judge_zeros(sample, str(data.attrs.get("source", "the observations")))
        remarks = [remark for remark in remarks if remark.topic != ZEROS] + found
    least = _NOTICEABLE * sigma[0] if sigma else 1.0
    remarks = [r for r in remarks if r.share is None or r.cause or r.share * fastest > least]
    if outside:
        count = (
            f"{outside:,} of the {seen:,} observations ({outside / seen:.1%})"
            if windows == [{}]
            else f"Some observations, {outside:,} in the {len(windows)} blocks that were looked at,"
        )
        text = f"{count} lie outside the model's area or times, or in its gaps, and are not tested."
        remarks.append(Remark("outside", text))
    return remarks


def _windows(variable: xr.Variable) -> list[dict]:
    """The parts to look at: the whole of small data, or else a few blocks."""
    if variable.size <= _COUNTED or variable.chunks is None:
        return [{}]
    edges = {
        dim: list(itertools.pairwise(np.cumsum([0, *sizes]).tolist()))
        for dim, sizes in variable.chunksizes.items()
        if dim not in ("component", MODEL)
    }
    # From corner to corner, since a model mostly ends towards the edges.
    windows = {
        tuple(spans[round(share * (len(spans) - 1))] for spans in edges.values())
        for share in np.linspace(0, 1, _BLOCKS)
    }
    if all(len(spans) == 1 for spans in edges.values()):
        return [{}]
    return [{d: slice(*span) for d, span in zip(edges, w, strict=True)} for w in sorted(windows)]
