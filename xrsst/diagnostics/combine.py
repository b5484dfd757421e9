"""One verdict from several tests."""

from collections.abc import Hashable, Sequence

import xarray as xr

from xrsst._errors import InputError
from xrsst.diagnostics.stored import check_result, combined_dims, storable
from xrsst.diagnostics.verdict import mean_evidence, sharing_wealth, with_onset, with_trajectory


def combine(result: xr.Dataset, dim: Hashable | Sequence[Hashable]) -> xr.Dataset:
    """One verdict from several tests, by the mean of their e-processes.

    The mean keeps the false-alarm rate α however the tests' errors depend on each other within
    a step, as those of a scene's two velocity components do.

    Parameters
    ----------
    result
        From :func:`eprocess`.
    dim
        One or more dimensions of independent tests, such as ``"component"``.

    Returns
    -------
    xarray.Dataset
        A result whose ``log_e``, ``rejected``, ``stop``, ``p_value``, ``n_obs`` and ``reliable``
        no longer have ``dim``. The wealth and the running sums keep it, so that it can be
        attributed and resumed; ``wealth`` sums to 1 over experts and ``dim`` together.
    """
    result = check_result(result, "combine")
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not dims or not set(dims) <= set(result["rejected"].dims):
        raise InputError(
            f"dim={dim!r} is not among this result's dimensions of independent tests, "
            f"{result['rejected'].dims}. Name one of those."
        )
    members = combined_dims(result) + [str(name) for name in dims]
    log_e = mean_evidence(result["log_e"].variable, dims)
    return storable(with_onset(with_trajectory(sharing_wealth(result, members), log_e)))
