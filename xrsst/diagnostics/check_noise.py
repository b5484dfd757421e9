"""Whether the residuals look like the independent Gaussian noise that the default null assumes."""

from functools import partial

import numpy as np
import xarray as xr

from xrsst._roles import Roles, resolve
from xrsst.diagnostics import noise_sample
from xrsst.diagnostics.ledger import Ledger, is_record
from xrsst.diagnostics.stats import SceneStats
from xrsst.diagnostics.stored import kept_coords, storable
from xrsst.engine import grid_noise, lazy, noise_measures
from xrsst.engine.lazy import Array
from xrsst.engine.noise_measures import Change, Measures, Totals
from xrsst.engine.weighing import Weighing
from xrsst.noise import Gaussian
from xrsst.noise._faults import ERRORS, faults
from xrsst.noise._null import null_of

_MEASURES = {
    "scale": "standard deviation of residual/sigma, less any smooth part; 1 is as stated",
    "excess_kurtosis": "weight of the tails; 0 is Gaussian",
    "correlation": "correlation of neighbouring observations; 0 is independent",
    "scene_scatter": "scatter of the scenes' means over that of independent noise; 1 is none",
}
_FLAGS = {
    "understated": "sigma is too small",
    "heavy_tailed": "the tails are heavier than Gaussian",
    "correlated": "errors are correlated within scenes",
}


def check_noise(
    data: xr.Dataset | xr.DataArray,
    *,
    var: str | None = None,
    sigma: float | str | xr.DataArray | None = None,
) -> xr.Dataset:
    """Measure the noise's scale, tails and correlation, blind to a smooth model error.

    On a grid it reads third differences between pixels 1 and 3 apart; for points, differences
    between neighbours about a polynomial trend. Large data are thinned evenly. In one map, noise
    that is as smooth as a model error cannot be seen, and a model error that is as rough as
    noise is taken for noise.

    Parameters
    ----------
    data, var, sigma
        As for :func:`eprocess`. Scenes are pooled, and independent tests kept apart.

    Returns
    -------
    xarray.Dataset
        ``scale``, ``excess_kurtosis``, ``correlation`` and, for stacks, ``scene_scatter``, each
        NaN without enough data. The flags ``understated``, ``heavy_tailed`` and ``correlated``
        say what contradicts independent Gaussian noise, and ``flagged`` whether anything does.
    """
    roles = resolve(data, var, sigma)
    stats = None
    if not is_record(roles):
        stats = SceneStats.of(roles, roles.observations(), [noise_sample.question(roles, 0)])
    record = Ledger().then(Ledger(), roles, stats).noise
    totals = Totals(*[np.zeros(roles.shape)] * 4)
    return judged(noise_measures.measure(record, totals, Change()), roles, stats)


def judged(measures: Array, roles: Roles, stats: SceneStats | None) -> xr.Dataset:
    """Return what :func:`check_noise` does, from the measures and from a stack's table."""
    tests = roles.tests
    on_grid = not is_record(roles) and grid_noise.is_grid(noise_sample.sides_of(roles))
    shifts = np.zeros((*roles.shape, 2))
    if on_grid and stats is not None:
        shifts = grid_noise.scene_shifts(noise_sample.sampled(stats, 0)[0])
    names = [*_MEASURES, *_FLAGS]
    found = lazy.over_tests(partial(_judge, on_grid), len(tests), (len(names),), measures, shifts)
    variables = {
        name: (
            tests,
            found[..., i] > 0 if name in _FLAGS else found[..., i],
            {"long_name": meaning},
        )
        for i, (name, meaning) in enumerate({**_MEASURES, **_FLAGS}.items())
    }
    flagged = (tests, found[..., len(_MEASURES) :].any(axis=-1))
    coords = kept_coords(roles.residual, tests)
    return storable(xr.Dataset({**variables, "flagged": flagged}, coords))


def _judge(on_grid: bool, measures: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    measured = Measures.of(measures)
    shown = faults(measured, null_of(Gaussian()), Weighing())
    count, shift = (
        np.moveaxis(shifts, -1, 0) if on_grid else (measured.scenes, measured.scatter**0.5)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        scatter = np.where(count > 0, shift / measured.scale, np.nan)
        offsets = scatter > 1.3 + 0.9 * ERRORS / np.sqrt(count)
    correlated = shown["correlated"] | shown["striped"] | offsets
    values = (measured.scale, measured.excess_kurtosis, measured.correlation, scatter)
    return np.stack([*values, shown["understated"], shown["heavy_tailed"], correlated], axis=-1)
