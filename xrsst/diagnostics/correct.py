"""An exploratory correction from the leading patterns."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._input import Data, Sigma, laid_out
from xrsst._roles import spans
from xrsst.banks import Bank
from xrsst.banks._options import whole
from xrsst.diagnostics.bettors import Bettors
from xrsst.diagnostics.placement import BankOnData, in_chunks, place
from xrsst.diagnostics.ranking import strength
from xrsst.diagnostics.stats import SceneStats
from xrsst.diagnostics.stored import kept_coords, storable
from xrsst.engine import lazy, regression
from xrsst.engine.lazy import Array
from xrsst.engine.observations import Observations
from xrsst.noise import Gaussian

RIDGE = 1e-6
_CAVEAT = (
    "Exploratory: the patterns were chosen and fitted on these data, with no guarantee. "
    "Confirm the correction on held-out data."
)


def correct(
    data: xr.Dataset | xr.DataArray,
    bank: Bank | None = None,
    *,
    var: str | None = None,
    sigma: float | str | xr.DataArray | None = None,
    top: int = 5,
    ridge: float = RIDGE,
    at: xr.Dataset | xr.DataArray | Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Fit the model's error with the leading patterns. This is exploratory.

    The patterns are ranked as by :func:`attribute`, and the first ``top`` are fitted together
    by ridge regression, weighted by 1/σ². They were chosen by looking at these data, so a test
    of what remains is too lenient. Confirm on held-out data instead:
    ``eprocess(correct(training, at=held_out))``.

    Parameters
    ----------
    data, bank, var, sigma
        As for :func:`eprocess`.
    top
        How many patterns to fit. Too few can make a quantity of interest worse.
    ridge
        Added to the diagonal of ΦᵀWΦ, with the weights W scaled to a mean of 1.
    at
        Where to evaluate the fit in place of the data's own locations: other data, or a mapping
        from the bank's coordinates to values, as in ``{"x": [0.9, 0.95]}``.

    Returns
    -------
    xarray.Dataset
        ``coefficient`` along ``pattern``, 0 for patterns left out; ``discrepancy``, the fitted
        error, to be added to the model; and the ``residual`` that remains, with its ``sigma``.
        The last two are absent when ``at`` holds locations only.
    """
    top = whole("top", top, 1)
    if not (isinstance(ridge, int | float) and 0 <= ridge < np.inf):
        raise InputError(f"ridge must be zero or a positive number, as in 1e-6, not {ridge!r}.")
    placed = place(data, bank, var, sigma)
    chosen = _leading(placed, min(top, len(placed.bank.patterns)))
    fitted = _labelled(
        placed, regression.fit(placed.observations(), placed.bank.spec(), chosen, ridge)
    )
    roles = placed.roles
    target, remaining = (
        (data, (roles.residual, roles.sigma)) if at is None else _target(at, var, sigma)
    )
    chosen_tests = {d: target[d] for d in roles.tests if d in target.coords and not target[d].ndim}
    fitted = fitted.sel(chosen_tests)
    ordered = _input.matched(fitted, target, "the fitted data")
    variables = {"coefficient": ordered, "discrepancy": evaluate(placed, target, ordered)}
    if remaining is not None:
        residual, errors = remaining
        units_at = residual.attrs.get("units")
        _input.check_units(units_at, roles.units, "at")
        left = residual.variable - variables["discrepancy"]
        variables.update(
            residual=left.transpose(..., *residual.dims), sigma=errors.copy(deep=False)
        )
    units = {"units": unit} if (unit := roles.units) else {}
    for variable in variables.values():
        variable.attrs = dict(units)
    if getattr(target.indexes.get("obs"), "nlevels", 1) > 1:
        target = target.reset_index("obs")
    dims = {dim for variable in variables.values() for dim in variable.dims}
    located = [target[name] for name in placed.bank.coords]
    coords = {
        **{name: c for name, c in fitted.coords.items() if not set(c.dims) & set(target.dims)},
        **{name: coord for name, coord in target.coords.items() if set(coord.dims) <= dims},
        **{coord.name: coord for coord in located},
    }
    coords = {n: c.variable for n, c in coords.items() if n not in variables}
    return storable(xr.Dataset(variables, coords, {"comment": _CAVEAT}))


def _leading(placed: BankOnData, top: int) -> Array:
    """The numbers of each test's strongest patterns under Gaussian noise."""
    bettors, given = (
        Bettors.of(placed.bank, Gaussian(), 0, 0.05, onset=False),
        placed.observations(),
    )
    roles = placed.roles
    if not given.pooled:  # As one step, so that only the totals are computed.
        given = given.each(lambda array: array[..., None, :])
    observations = in_chunks(given, bettors.spec.size)
    start = bettors.at_the_start(roles.shape)
    stats = SceneStats.of(roles, observations, bettors.questions(observations))
    standing = bettors.standing(start.then(bettors.play(observations, stats, start)))
    strengths = strength(standing.best, standing.estimate)
    chosen = lazy.over_tests(partial(_first, top), given.tests, (top,), strengths)
    return chosen if observations is given else chosen.compute(scheduler="threads")


def _first(top: int, strengths: np.ndarray) -> np.ndarray:
    return np.argsort(-strengths, axis=-1, kind="stable")[..., :top].astype(np.float64)


def _labelled(placed: BankOnData, coefficients: Array) -> xr.DataArray:
    roles = placed.roles
    coords: dict[Any, Any] = {
        **kept_coords(roles.residual, roles.tests, roles.coordinates),
        **{name: ("pattern", *rest) for name, rest in placed.bump_places().items()},
        "pattern": np.array(list(placed.pattern_names().values()), dtype=object),
    }
    return xr.DataArray(coefficients, coords, (*roles.tests, "pattern"))


def _target(at: Any, var: str | None, sigma: Sigma) -> tuple[Data, Any]:
    """``at`` as labelled data, and its residual and σ if it has them."""
    if isinstance(at, xr.DataArray) and at.name in at.coords:
        return xr.Dataset(coords=at.coords), None
    if isinstance(at, xr.DataArray) or (isinstance(at, xr.Dataset) and (var or "residual") in at):
        # The fitted data's own σ cannot serve other observations, but its namesake in `at` can.
        names = at.variables if isinstance(at, xr.Dataset) else at.coords
        if isinstance(sigma, xr.DataArray) and sigma.name in names:
            sigma = str(sigma.name)
        return at, _input.read(at, var, sigma)
    if isinstance(at, xr.Dataset):
        return at, None
    if not isinstance(at, Mapping):
        raise InputError('at must be a Dataset, or a mapping such as {"x": [0.9, 0.95]}.')
    plain = {k: np.atleast_1d(v) for k, v in at.items() if not isinstance(v, xr.DataArray)}
    try:
        points = zip(plain, np.broadcast_arrays(*plain.values()), strict=True)
        labelled = {k: v.variable for k, v in at.items() if k not in plain}
        return xr.Dataset(coords={**{k: ("obs", v) for k, v in points}, **labelled}), None
    except ValueError as error:
        raise InputError(
            f"The values of at must be lists of one length, or DataArrays for a grid: {error}"
        ) from error


def evaluate(placed: BankOnData, target: Data, fitted: xr.Variable) -> xr.Variable:
    """The sum of the patterns with these coefficients, at the target's locations."""
    bank = placed.bank
    located = [_input.variable(target, name, "at=").variable for name in bank.coords]
    columns = [
        _input.matched(pattern.table, target, "the pattern")
        for pattern in bank.patterns
        if pattern.table is not None
    ]
    coefficients = fitted.data
    sizes = {dim: size for dim, size in fitted.sizes.items() if dim != "pattern"}
    dates = spans(target) if bank.timings else None
    used = {dim for variable in [*located, *columns, *(dates or ())] for dim in variable.dims}
    for dim in (dim for dim in target.dims if dim in used):
        if sizes.setdefault(dim, target.sizes[dim]) != target.sizes[dim]:
            raise InputError(f"at has {target.sizes[dim]} of {dim!r}, and the data {sizes[dim]}.")
    dims, shape = list(sizes), tuple(sizes.values())
    blank = np.broadcast_to(0.0, shape)
    if lazy.is_lazy(coefficients):
        import dask.array

        chunks = placed.roles.residual.variable.chunksizes
        same = [d in chunks and sum(chunks[d]) == n for d, n in sizes.items()]
        blank = dask.array.zeros(
            shape, chunks=[chunks[d] if s else "auto" for d, s in zip(dims, same, strict=True)]
        )
    locations = Observations(
        domain=placed.domain,
        tests=fitted.ndim - 1,
        residual=blank,
        sigma=np.ones((1,) * len(dims)),
        coordinates=tuple(laid_out(variable, dims, "at") for variable in located),
        columns=tuple(laid_out(variable, dims, "The pattern") for variable in columns),
    )
    locations = placed.with_time(locations, dates, dims)
    return xr.Variable(dims, regression.predict(locations, bank.spec(), coefficients))
