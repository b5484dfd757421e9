"""Monte Carlo runs of a synthetic inverse problem, as one Dataset."""

import dataclasses
import json
import operator
import os
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from xrsst._errors import InputError
from xrsst._store import check_target, open_store, stamp, write
from xrsst.models._experiment import Experiment
from xrsst.models._fit import fit
from xrsst.models._model import Model, afresh, as_theta, check_count, described

# Fixed, so that which runs share a task, and with it a warm solver, never depends on the cluster.
_REFITS_PER_TASK = 10
_RUNS_PER_TASK = 200
_LONG_NAMES = {
    "observed": "synthetic observation",
    "modelled": "prediction of the fitted model",
    "residual": "observed minus modelled",
    "sigma": "standard deviation of the noise",
    "discrepancy": "noise-free truth minus modelled",
    "jacobian": "derivative of modelled by theta",
}


def simulate(
    experiment: Experiment | Model,
    store: str | os.PathLike[str] | None = None,
    *,
    runs: int = 100,
    seed: int = 0,
    refit: bool | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Observe a truth with noise, many times over, and fit a model to it.

    All solves are Dask tasks, so they run on the active cluster if there is one. Run *i* depends
    only on ``seed`` and *i*.

    Parameters
    ----------
    experiment
        What to simulate. A built-in model stands for its ``experiment()``.
    store
        A Zarr store to write, or a NetCDF file if the name ends in ``.nc``. It appears only once
        it is complete.
    runs
        The number of runs, each with its own noise. They lie along ``mc_run``.
    seed
        The seed of the noise and of the order of arrival.
    refit
        Whether to fit each run's noisy data, or else the noise-free truth once. By default the
        experiment decides.
    overwrite
        Whether to replace an existing store.

    Returns
    -------
    xarray.Dataset
        It is in memory, or is read lazily from ``store``. ``residual``, ``observed``,
        ``modelled`` and ``discrepancy`` lie along ``mc_run`` and ``obs``, in the order in which
        the observations arrive. It also holds ``sigma``, ``jacobian`` and ``theta``, and each
        field and quantity of the model as ``true_<name>`` and ``fitted_<name>``.

    Examples
    --------
    >>> from xrsst.models import Poisson
    >>> simulate(Poisson(), runs=3).residual.shape
    (3, 501)
    """
    import dask

    if not isinstance(experiment, Experiment):
        if not hasattr(experiment, "experiment") or isinstance(experiment, type):
            raise InputError(
                f"{experiment!r} cannot be simulated. Pass a model such as Poisson(), or describe "
                "your own model's truth and observations in an xrsst.models.Experiment."
            )
        experiment = experiment.experiment()
    assert isinstance(experiment, Experiment)
    check_count(runs, "runs")
    check_count(seed, "seed", 0)
    if refit is not None:
        experiment = dataclasses.replace(experiment, refit=refit)
    if store is not None:
        check_target(store, overwrite=overwrite)

    # Delayed would otherwise take dataclasses and Datasets apart in search of Dask collections.
    study = dask.delayed(_Study)(dask.delayed(experiment, traverse=False), seed).compute()
    data = study.template.drop_dims("mc_run").merge(_lazy_runs(study, runs), compat="override")
    data.attrs = {**study.template.attrs, "runs": runs}
    if store is None:
        return data.compute()
    write(data, store, overwrite=overwrite)
    return open_store(store)


class _Study:
    """What all runs share: the truth and the fit to it. It holds no solver, so it can travel."""

    def __init__(self, experiment: Experiment, seed: int) -> None:
        self.experiment, self.seed = experiment, seed
        with afresh(experiment.truth):
            self.truth = experiment.noise_free()
            true_fields = _fields(experiment.truth, as_theta(experiment.true_theta), "true")
        with afresh(experiment.model):
            self.best = fit(experiment.model, self.truth, start=experiment.start)
            fitted = _fields(experiment.model, self.best["theta"].values, "fitted")
        if not true_fields.coords.equals(fitted.coords):
            # A truth on a finer mesh keeps its own grid.
            true_fields = true_fields.rename({dim: f"true_{dim}" for dim in true_fields.dims})

        first = self._observations(range(1), self._noise(range(1)), self.best)
        if experiment.refit:
            fitted = fitted.expand_dims("mc_run")
        self.template = xr.merge([first, true_fields, fitted], compat="override", join="exact")
        self.template["sigma"] = (), float(experiment.sigma), self._attrs("sigma")
        true, best = as_theta(experiment.true_theta), self.best["theta"].values
        self.template["true_theta"] = "true_parameter", true, described("true parameters", "1")
        meaning = "parameters fitted to the noise-free truth"
        self.template["noise_free_theta"] = "parameter", best, described(meaning, "1")
        self.template.attrs = _provenance(experiment, seed)

    def run(self, runs: range) -> dict[Any, np.ndarray]:
        """The values of every variable that has the dimension mc_run."""
        noise = self._noise(runs)
        fitted, fields = self._refits(noise) if self.experiment.refit else (self.best, {})
        data = self._observations(runs, noise, fitted)
        return {name: variable.values for name, variable in data.variables.items()} | fields

    def _refits(self, noise: np.ndarray) -> tuple[xr.Dataset, dict[Any, np.ndarray]]:
        model, fits, fields = self.experiment.model, [], []
        with afresh(model):
            for one in noise:
                fits.append(fit(model, self.truth + one, start=self.best["theta"]))
                fields.append(_fields(model, fits[-1]["theta"].values, "fitted"))
        fitted = xr.concat(fits, "mc_run", data_vars="all", coords="minimal", compat="override")
        return fitted, {name: np.stack([one[name].values for one in fields]) for name in fields[0]}

    def _generator(self, run: int, purpose: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(run, purpose)))

    def _noise(self, runs: range) -> np.ndarray:
        draws = [self._generator(run, 0).standard_normal(self.truth.shape) for run in runs]
        return self.experiment.sigma * np.stack(draws)

    def _attrs(self, name: str) -> dict[str, Any]:
        attrs = described(_LONG_NAMES[name], self.truth.attrs.get("units", "1"))
        if self.experiment.components:
            attrs["component"] = self.experiment.components[0]
        return attrs

    def _observations(self, runs: range, noise: np.ndarray, fitted: xr.Dataset) -> xr.Dataset:
        """The stored component of each run, in its order of arrival."""
        truth = self.truth
        if self.experiment.components:
            truth, fitted, noise = truth[:, 0], fitted.isel(component=0), noise[..., 0]
        modelled = np.broadcast_to(fitted["modelled"].values, noise.shape)
        observed = truth.values + noise
        count = fitted.sizes["parameter"]
        values = {
            "residual": observed - modelled,
            "observed": observed,
            "modelled": modelled,
            "discrepancy": truth.values - modelled,
            "jacobian": np.broadcast_to(fitted["jacobian"].values, (*noise.shape, count)),
        }
        order = np.arange(truth.size)
        if self.experiment.shuffle:
            order = np.stack([self._generator(run, 1).permutation(truth.size) for run in runs])
        rows = np.arange(len(runs))[:, None]
        dims = ("mc_run", "obs", "parameter")
        data = xr.Dataset(
            {
                name: (dims[: array.ndim], array[rows, order], self._attrs(name))
                for name, array in values.items()
            },
            {
                name: (dims[2 - order.ndim : 2], truth[name].values[order], truth[name].attrs)
                for name in self.experiment.locations
            },
        )
        theta = np.broadcast_to(fitted["theta"].values, (len(runs), count))
        data["theta"] = ("mc_run", "parameter"), theta.copy(), described("fitted parameters", "1")
        return data.assign_coords(
            parameter=("parameter", np.arange(count), described("index into theta", "1"))
        )


def _lazy_runs(study: _Study, runs: int) -> xr.Dataset:
    import dask
    import dask.array

    size = _REFITS_PER_TASK if study.experiment.refit else _RUNS_PER_TASK
    spans = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
    shared = dask.delayed(study, traverse=False)
    tasks = [dask.delayed(_Study.run)(shared, span) for span in spans]
    variables = {}
    for name, variable in study.template.variables.items():
        if "mc_run" in variable.dims:
            blocks = [
                dask.array.from_delayed(
                    dask.delayed(operator.getitem)(task, name),
                    (len(span), *variable.shape[1:]),
                    variable.dtype,
                )
                for task, span in zip(tasks, spans, strict=True)
            ]
            variables[name] = variable.dims, dask.array.concatenate(blocks), variable.attrs
    run_attrs = described("Monte Carlo run", "1", standard_name="realization")
    data = xr.Dataset(variables, {"mc_run": ("mc_run", np.arange(runs), run_attrs)})
    return data.set_coords([name for name in study.template.coords if name in variables])


def _fields(model: Model, theta: np.ndarray, prefix: str) -> xr.Dataset:
    """A model's fields and quantities, renamed so that x and y are left to the observations."""
    fields = model.solve(theta)
    quantities = model.quantities(theta) if hasattr(model, "quantities") else None
    fields = fields.assign({} if quantities is None else quantities)
    fields = fields.rename(
        {name: f"grid_{name}" for name in {*fields.dims, *fields.coords}}
        | {name: f"{prefix}_{name}" for name in fields.data_vars}
    )
    for name, variable in fields.data_vars.items():
        long_name = variable.attrs.get("long_name", str(name).removeprefix(f"{prefix}_"))
        fields[name] = variable.assign_attrs(long_name=f"{prefix} {long_name}")
    return fields


def _provenance(experiment: Experiment, seed: int) -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("numpy", "scipy", "xarray", "dask")}
    for model in (experiment.truth, experiment.model):
        versions.update(model._versions() if hasattr(model, "_versions") else {})
    name = type(experiment.model).__name__
    settings = {
        "model": _settings(experiment.model),
        "truth": _settings(experiment.truth),
        "start": as_theta(experiment.start).tolist(),
        "components": list(experiment.components),
        "shuffle": experiment.shuffle,
    }
    return {
        **stamp("simulation"),
        "Conventions": "CF-1.11",
        "title": f"Synthetic observations and a fitted {name} model",
        "source": "synthetic: xrsst.models.simulate",
        "model": name,
        "backend": str(getattr(experiment.model, "backend", "embedded")),
        "fitted_to": "each run's noisy data" if experiment.refit else "the noise-free truth",
        # NetCDF has no integer wide enough for every seed.
        "seed": int(seed) if seed < 2**63 else str(seed),
        "settings": json.dumps(settings, default=_plain),
        "versions": json.dumps(versions),
    }


def _settings(model: Any) -> dict[str, Any]:
    fields = dataclasses.fields(model) if dataclasses.is_dataclass(model) else ()
    return {"class": type(model).__name__, **{f.name: getattr(model, f.name) for f in fields}}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return getattr(value, "__qualname__", type(value).__name__)
