"""The regions' figures for each sensor, length of pair, month or year."""

import numpy as np
import pandas as pd
import xarray as xr

from xrsst import _pairs
from xrsst._errors import InputError
from xrsst._pairs import Pairs
from xrsst.betting import Rule
from xrsst.regions import judgement, table
from xrsst.regions.judgement import Judged
from xrsst.regions.scenes import RegionScenes


def members(scenes: RegionScenes, by: str) -> dict[object, np.ndarray]:
    """Return the scenes of each group, in the groups' own order."""
    pairs = Pairs.of(scenes.pairs)
    if by == "sensor":
        keys = pd.Series(_pairs.missions(xr.Dataset(coords=scenes.labels), scenes.count))
        keys = keys[keys != ""]
    elif by == "pair-length":
        days = pd.Series((pairs.end - pairs.start) / _pairs.DAY)
        keys = days[days > 0].pipe(lambda own: pd.Series(_pairs.length_class(own), own.index))
    else:
        middle = pd.Series((pairs.start + pairs.end) / 2).dropna()
        dates = pd.DatetimeIndex(middle.to_numpy().astype(np.int64).astype("M8[s]"))
        keys = pd.Series(getattr(dates, by), middle.index)
    name = _pairs.length_name if by == "pair-length" else lambda key: key
    return {name(key): own.index.to_numpy() for key, own in keys.groupby(keys)}


def by_group(
    scenes: RegionScenes, by: str, rule: Rule, judged_by: dict[str, object]
) -> tuple[xr.Dataset, pd.DataFrame]:
    """Return a table with the dimension ``group``, and each group's figures for the whole area."""
    groups = members(scenes, by)
    if not groups:
        lack = {"sensor": "name no sensor", "pair-length": "have no start and end"}
        raise InputError(
            f"The scenes cannot be grouped by {by}, as they {lack.get(by, 'have no dates')}. Name "
            "the variables that hold that with --variables, or leave out --by."
        )
    alpha = float(str(judged_by["alpha"]))
    tables, rows = [], []
    for label, positions in groups.items():
        own = scenes.at(positions)
        judged = judgement.judge(own, rule, alpha)
        flagged = judgement.flags(own, judged, alpha, allow_none=True)
        if rule.replays:
            judged = judgement.with_only(judged, flagged)
        packed = table.pack(own, judged, flagged, judged_by)
        tables.append(table.figures(packed))
        rows.append(overall(own, judged).assign(group=label, scenes=len(positions)))
    labels = np.array(list(groups), int if by in ("month", "year") else object)
    joined = xr.concat(
        tables, pd.Index(labels, labels.dtype, name="group"), "all", "minimal", compat="override"
    )
    dims = [dim for dim in joined["bias"].dims if dim not in ("group", "region")]
    attrs = {key: value for key, value in joined.attrs.items() if key != "scenes"}
    joined = joined.transpose(*dims, "group", "region").drop_attrs(deep=False)
    return joined.assign_attrs(attrs, by=by), pd.concat(rows, ignore_index=True)


def overall(scenes: RegionScenes, judged: Judged) -> pd.DataFrame:
    """Return a row for each component of the first run, over the whole area."""
    first = tuple(slice(None) if dim == "component" else 0 for dim in scenes.tests)
    columns = {name: np.ravel(own[..., -1][first]) for name, own in judged._asdict().items()}
    rows = pd.DataFrame({"component": scenes.components, **columns})
    return rows.astype({"n_obs": int}).drop(columns=["onset_step", "scatter"])


def sensors(scenes: RegionScenes, rule: Rule, alpha: float) -> pd.DataFrame | None:
    """Return each sensor's figures for the whole area, if there are several."""
    groups = members(scenes, "sensor")
    if len(groups) < 2:
        return None
    whole = scenes.whole_area()
    parts = {label: whole.at(positions) for label, positions in groups.items()}
    rows = [overall(p, judgement.judge(p, rule, alpha)).assign(group=n) for n, p in parts.items()]
    return pd.concat(rows, ignore_index=True)
