"""A check of several runs: they are ranked, and the best one is then checked as one run is."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xrsst import products
from xrsst._errors import InputError
from xrsst.engine.pairs import Contest, ModelSums
from xrsst.ensembles import standings
from xrsst.ensembles.entrants import Entrants
from xrsst.ensembles.regional import best_by_region
from xrsst.noise import AnyCorrelation, Noise
from xrsst.reporting.checked import Ranked, Regional
from xrsst.workflow import selection
from xrsst.workflow.fallback import Allowance
from xrsst.workflow.settings import Settings

#: The attribute by which a result says that it is of the best of several runs.
BEST = "best_run"


@dataclass(frozen=True)
class Heat:
    """The runs' sums under the chosen null, and under any correlation in case that is doubted."""

    entrants: dict[Noise, Entrants]
    models: ModelSums
    contests: dict[Noise, np.ndarray]
    noise: Noise

    @classmethod
    def of(cls, data: xr.Dataset, settings: Settings, noise: Noise) -> "Heat | None":
        """None for one run. This computes."""
        import dask

        if (dim := products.members_of(data)) is None:
            if settings.weights is not None:
                raise InputError("--weights is for ranking, and needs several runs after --model.")
            return None
        if settings.resume is not None:
            raise InputError(
                "--resume takes one run. Rank the runs afresh on all the scenes, without it; the "
                "ranking holds however often you do that."
            )
        if settings.jacobian:
            raise InputError(
                "--jacobian takes one run. Rank fitted runs on data that no fit has used: on its "
                "own data, the run that fitted most of the noise would win."
            )
        if dim in data.indexes and not data.indexes[dim].is_unique:
            raise InputError(f"The names of the runs along {dim!r} repeat. Make them unique.")
        if "time_start" in data.coords and products.from_images(data) and not settings.keep_all:
            data = _independent(data, dim)
        sigma = None if "sigma" in data else 1.0
        entrants = {
            null: Entrants.of(data, dim, None, sigma, settings.weights, null)
            for null in (noise, AnyCorrelation())
        }
        if others := entrants[noise].roles.tests[:-2]:
            raise InputError(f"Runs are ranked on one set of observations. Select along {others}.")
        found = dask.compute(*(each.sums(null) for null, each in entrants.items()))
        if not np.any(found[0][0].count + found[0][0].missing):
            raise selection.nothing_valid()
        contests = {null: sums[1] for null, sums in zip(entrants, found, strict=True)}
        return cls(entrants, found[0][0], contests, noise)

    def best(self, data: xr.Dataset) -> xr.Dataset:
        """Its residuals, on all the observations that it covers."""
        own = self.entrants[self.noise]
        standings.check_shared(own.names, self.models)
        return data.isel({own.dim: int(self.models.loss.sum(axis=0).argmin())}, drop=True)

    def ranked(self, settings: Settings, alpha: float, doubted: bool, allowed: Allowance) -> Ranked:
        noise = AnyCorrelation() if doubted else self.noise
        # The runs may differ on a handful of pixels, so they get the factor of a narrow pattern.
        factor = float(np.max(allowed.narrow)) if doubted else 1.0
        allow = partial(_allowing, factor, doubted and bool(np.any(allowed.as_one)))
        entrants, contests = self.entrants[noise], allow(self.contests[noise])
        table = standings.table(entrants, self.models, contests, noise, alpha, np.isfinite(factor))
        if settings.regions is not None:
            table = table.merge(best_by_region(entrants, settings.regions, noise, alpha, allow))
        return Ranked(table, entrants.names[int(table["loss"].values.argmin())], doubted, factor)


def as_one_run(ground: xr.Dataset) -> xr.Dataset:
    """Stable ground has several runs only for a quantity that is not zero there."""
    dim = products.members_of(ground)
    return ground if dim is None else ground.median([dim])


def with_best_runs(regional: Regional, ranked: Ranked | None) -> Regional:
    """With each region's best run as a column of the table."""
    if ranked is None or "region_best" not in ranked.table:
        return regional
    best = ranked.table["region_best"].to_series().reindex(regional.table["region"], fill_value="")
    return replace(
        regional, table=regional.table.assign_coords({BEST: ("region", best.to_numpy(object))})
    )


def refuse_resuming(saved: xr.Dataset) -> None:
    if BEST in saved.attrs:
        raise InputError(
            f"This result is of {saved.attrs[BEST]}, the best of several runs, and cannot be "
            "resumed. Rank the runs afresh, or start a result with that run alone."
        )


def _independent(data: xr.Dataset, dim: str) -> xr.Dataset:
    """The shared scenes that share no image, and those that are lost since some run lacks them."""
    shared = data["residual"].sum(dim, skipna=False)
    chosen = products.choose_independent(data.assign(residual=shared))
    if not len(chosen.kept):  # The ranking then names the run that is to blame.
        return data
    if chosen.empty:
        others = np.setdiff1d(products.choose_independent(data).kept, chosen.kept)
        gaps = shared.isel({chosen.dim: others}).isnull()
        lost = others[gaps.all([other for other in gaps.dims if other != chosen.dim]).values]
        chosen = replace(chosen, kept=np.union1d(chosen.kept, lost))
    return chosen.apply(data)


def _allowing(factor: float, as_one: bool, terms: np.ndarray) -> np.ndarray:
    """With σ raised by this factor. If that is unknown, no run is told from another."""
    own = Contest.of(terms)
    variance = own.error**2 if as_one else own.variance
    raised = np.nan_to_num(factor) ** 2
    allowed = own._replace(variance=variance * raised, first_variance=own.first_variance * raised)
    return np.stack(allowed, axis=-1)
