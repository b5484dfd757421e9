"""``xrsst simulate``: write synthetic runs of one of the paper's experiments."""

import argparse
import dataclasses
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from xrsst._errors import InputError
from xrsst.cli._cluster import add_scheduler, running_on
from xrsst.models import Experiment, IceStream, Poisson, Stokes, simulate
from xrsst.models._poisson import MISSPECIFICATIONS


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "simulate",
        help="write synthetic observations and a fitted model's residuals",
        description="Observe a known truth with noise, and fit a model that lacks part of it.",
    )
    parser.set_defaults(run=run)
    problems = parser.add_subparsers(title="problems", required=True, metavar="PROBLEM")

    poisson = _problem(problems, "poisson", Poisson, "diffusion on an interval", ["embedded"])
    poisson.add_argument(
        "--misspecification",
        choices=MISSPECIFICATIONS,
        help="what the model lacks (default: linear)",
    )
    poisson.add_argument(
        "--strength", type=float, help="from 0, for a right model, to 1 (default: 1)"
    )
    poisson.add_argument(
        "--elements", type=int, metavar="N", help="the number of finite elements (default: 500)"
    )

    stokes = _problem(problems, "stokes", Stokes, "flow over basal drag", list(Stokes._BACKENDS))
    stokes.add_argument(
        "--walls", choices=["open", "no-slip"], help="the side walls (default: open)"
    )

    ice = _problem(problems, "icestream", IceStream, "an ice stream", list(IceStream._BACKENDS))
    ice.add_argument(
        "--temperature", type=float, metavar="KELVIN", help="of the ice (default: 255)"
    )
    ice.add_argument(
        "--location-seed", type=int, metavar="S", help="the seed of the 200 locations (default: 0)"
    )

    for flow, cells in ((stokes, Stokes.cells), (ice, IceStream.cells)):
        flow.add_argument(
            "--parameters",
            type=int,
            metavar="K",
            help="how many coefficients to fit, of the truth's 4 (default: 3)",
        )
        flow.add_argument(
            "--cells",
            type=int,
            nargs=2,
            metavar=("NX", "NY"),
            help=f"the cells of the mesh (default: {cells[0]} {cells[1]})",
        )


def _problem(
    problems: Any, name: str, model: type, summary: str, backends: list[str]
) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = problems.add_parser(
        name, help=summary, description=f"Simulate {summary}."
    )
    parser.set_defaults(model=model)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="STORE", help="a Zarr store, or a .nc file")
    add("--overwrite", action="store_true", help="replace STORE if it exists")
    add("--runs", type=int, default=100, metavar="N", help="Monte Carlo runs (default: 100)")
    add("--seed", type=int, default=0, metavar="S", help="the seed of the noise (default: 0)")
    add("--sigma", type=float, help="the noise's standard deviation (default: the paper's)")
    add(
        "--refit",
        action=argparse.BooleanOptionalAction,
        help="fit each run's noisy data, not the noise-free truth (default: only icestream does)",
    )
    add("--backend", choices=backends, help="the solver (default: embedded)")
    add("--workers", type=int, metavar="N", help="run in N local processes (default: in threads)")
    add_scheduler(parser)
    return parser


def run(options: argparse.Namespace) -> int:
    experiment = _experiment(options)
    with _processes(options), running_on(options.scheduler):
        data = simulate(
            experiment,
            options.output,
            runs=options.runs,
            seed=options.seed,
            overwrite=options.overwrite,
        )
    with data:
        theta = ", ".join(f"{value:.4g}" for value in data["noise_free_theta"].values)
        runs = f"{options.runs} run{'s' * (options.runs != 1)}"
        print(f"Wrote {options.output}: {runs} of {data.sizes['obs']} synthetic observations.")
    print(f"The fit to the noise-free truth is theta = ({theta}).")
    print(f"Test the residuals with: xrsst check {shlex.quote(options.output)}")
    return 0


def _experiment(options: argparse.Namespace) -> Experiment:
    def given(*names: str) -> dict[str, Any]:
        return {name: vars(options)[name] for name in names if vars(options).get(name) is not None}

    settings = given("elements", "cells", "walls", "temperature")
    if options.backend not in (None, "embedded"):
        settings["backend"] = options.backend
    experiment: Experiment = options.model(**settings).experiment(
        **given("misspecification", "strength", "parameters", "location_seed")
    )
    return dataclasses.replace(experiment, **given("sigma", "refit"))


@contextmanager
def _processes(options: argparse.Namespace) -> Iterator[None]:
    if options.workers is None:
        yield
        return
    if options.scheduler is not None or options.workers < 1:
        raise InputError("--workers takes a count of at least 1, and does not go with --scheduler.")

    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    import dask

    # One pool for all stages keeps the solvers built. Spawned, because MPI cannot be forked.
    pool = ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"))
    with pool, dask.config.set(scheduler="processes", pool=pool, chunksize=1):
        yield
