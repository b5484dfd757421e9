"""The list of experiments, and running one into a folder."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd

from xrsst._errors import InputError, require
from xrsst._store import check_target, replacing
from xrsst.paper import _icestream, _poisson, _published, _robustness, _stokes, _style
from xrsst.paper._outcome import Outcome, Progress


@dataclass(frozen=True)
class Study:
    """One experiment. Its outputs are named here so that a clash shows before the work starts."""

    compute: Callable[[Progress], Outcome]
    summary: str
    outputs: str
    flow: bool = False

    @property
    def name(self) -> str:
        return self.compute.__name__

    def paths(self, folder: Path) -> dict[str, Path]:
        return {
            part: folder / f"{self.name}-{part}.{'png' if part.startswith('figure') else 'csv'}"
            for part in (*self.outputs.split(), "comparison")
        }


STUDIES = {
    study.name: study
    for study in (
        Study(_poisson.geometry, "the four misspecifications", "figure-1 text"),
        Study(_poisson.calibration, "false alarms", "table-11 figure-2 text"),
        Study(_poisson.power, "power and stops", "table-1 table-12 figure-3 figure-8 figure-9"),
        Study(_poisson.accepted, "models that Morozov's rule accepts", "table-2 figure-4 text"),
        Study(_poisson.quantities, "errors in quantities of interest", "table-9"),
        Study(_poisson.ordering, "spatial or random order", "table-10"),
        Study(_poisson.correction, "detect, diagnose, correct", "table-5 figure-7 text"),
        Study(_robustness.sigma, "a wrong noise level", "table-7"),
        Study(_stokes.stokes, "basal drag in Stokes flow", "table-3 figure-5 text", flow=True),
        Study(_robustness.refit, "oracle or noisy fit", "table-6", flow=True),
        Study(_icestream.icestream, "an ice stream", "table-4 figure-6 text locations", flow=True),
        Study(_robustness.banks, "the size of the bank", "table-8 text locations", flow=True),
    )
}


def prepare(names: Sequence[str], folder: Path, *, overwrite: bool) -> list[Study]:
    """The experiments by these names, or all, once nothing stands in their way."""
    for name in names:
        if name not in STUDIES:
            raise InputError(f"No experiment is called {name!r}. Choose from {', '.join(STUDIES)}.")
    studies = [STUDIES[name] for name in dict.fromkeys(names or STUDIES)]
    if any("figure" in study.outputs for study in studies):
        require("matplotlib", "plot")
    if any(study.flow for study in studies):
        require("skfem", "models")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for study in studies:
        for path in study.paths(folder).values():
            check_target(path, overwrite=overwrite)
    return studies


def reproduce(
    study: Study, folder: Path, progress: Progress, *, overwrite: bool
) -> list[_published.Cell]:
    """Compute one experiment, write its files, and compare it with the paper."""
    outcome = study.compute(progress)
    paths = study.paths(folder)
    cells = []
    for name, table in outcome.tables.items():
        with replacing(paths[name], overwrite=overwrite) as draft:
            pd.DataFrame(table.rows.values(), list(table.rows)).to_csv(draft, index_label="row")
        cells += _published.cells(study.name, name, table)
    for name, draw in outcome.figures.items():
        with replacing(paths[name], overwrite=overwrite) as draft:
            _style.save(draw, draft)
    with replacing(paths["comparison"], overwrite=overwrite) as draft:
        pd.DataFrame(map(asdict, cells)).to_csv(draft, index=False)
    return cells
