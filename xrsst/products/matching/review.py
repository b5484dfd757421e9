"""Looking over the observations once they have been read, for signs of a misread."""

import numpy as np
import xarray as xr

from xrsst.products._conventions import is_velocity
from xrsst.products._options import ReadOptions
from xrsst.products._remarks import ZEROS, Remark, gathered, one_for_each_topic
from xrsst.products.reading.values import UNINSPECTED, judge, judge_zeros

#: An assumption is worth a note if it could shift the fastest ice by this share of σ.
_NOTICEABLE = 0.1


def reviewed(
    data: xr.Dataset, remarks: list[Remark], reading: ReadOptions, sample: np.ndarray
) -> list[Remark]:
    """Return the remarks of ``load`` that hold for its result, with any that its values call for.

    ``sample`` holds some residuals, their σ and the model, over (field, component, place).
    """
    if "modelled" not in data or "quantity" not in data.attrs:
        return one_for_each_topic(remarks)
    residual, sigma, model = sample[..., np.isfinite(sample[0]).all(axis=0)]
    name, quantity = str(data.attrs.get("source", "the observations")), data.attrs["quantity"]
    with gathered() as anew:
        if residual.size and UNINSPECTED in data.attrs:
            judge(residual + model, name, data.attrs["source_units"], reading)
        elif residual.size and (quantity in ("velocity", "speed") or is_velocity(quantity)):
            judge_zeros(residual + model, name)
    # A mask may have removed the zeros that were found when a Dataset was opened.
    remarks = one_for_each_topic([remark for remark in remarks if remark.topic != ZEROS] + anew)
    fastest = np.abs(model).max(initial=0)
    least = _NOTICEABLE * np.median(sigma) if "sigma" in data and sigma.size else 1.0
    return [r for r in remarks if r.share is None or r.cause or r.share * fastest > least]
