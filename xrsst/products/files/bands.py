"""Files that hold one variable each, gathered into scenes by the rest of their names."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import xarray as xr

from xrsst._errors import InputError
from xrsst.products._conventions import DERIVED, FILTERED, VALUE_NAMES
from xrsst.products._options import ReadOptions, Source, find
from xrsst.products._remarks import note

_UNFILTERED = ("raw", "unfiltered", "unmasked")


class Gathered(NamedTuple):
    #: Each scene's name, and its file for each band.
    scenes: list[tuple[str, dict[str, str]]]
    others: list[str]


def by_name(files: Iterable[str], reading: ReadOptions) -> Gathered:
    """The sets of files whose paths differ only in the band's name."""
    # Longest first, so that vx_error is not taken for vx; plain words, as in ice_speed_vx, last.
    plain = {"speed", "sigma", "u", "v", "V"} - set(reading.names())
    names = sorted({*VALUE_NAMES, *reading.names()}, key=lambda n: (n in plain, -len(n), n))
    any_band, patterns = _word(*names), [_word(name) for name in names]
    scenes: dict[tuple[str, str], dict[str, str]] = {}
    others = []
    for file in files:
        path = PurePath(file.partition("::")[0])
        pattern = next((pattern for pattern in patterns if pattern.search(path.stem)), None)
        band = pattern.findall(path.stem)[-1] if pattern else path.stem
        before, _, after = path.stem.rpartition(band)
        if pattern is None or _word(*DERIVED).match(after.lstrip("-_. ")):
            others.append(file)
            continue
        # Bands may also be filed in folders of their own.
        bands = scenes.setdefault((any_band.sub("", str(path.parent)), _tidy(before + after)), {})
        if bands.setdefault(band, file) != file:
            raise InputError(f"{bands[band]} and {file} are the same band. Give only one of them.")
    scenes = _filtered_only(scenes, reading)
    return Gathered([(scene, bands) for (_, scene), bands in scenes.items()], others)


def _filtered_only(
    scenes: dict[tuple[str, str], dict[str, str]], reading: ReadOptions
) -> dict[tuple[str, str], dict[str, str]]:
    """Of a scene that comes filtered and unfiltered, the first, with any errors of the second."""
    filtered, either = _word(*FILTERED), _word(*FILTERED, *_UNFILTERED)
    versions: dict[tuple[str, str], list[tuple[str, str]]] = {}
    for key in scenes:
        versions.setdefault((key[0], _tidy(either.sub("", key[1]))), []).append(key)
    kept: dict[tuple[str, str], dict[str, str]] = {}
    for keys in versions.values():
        best = [key for key in keys if filtered.search(key[1])]
        if len(best) != 1 or len(keys) == 1:
            kept |= {key: scenes[key] for key in keys}
            continue
        kept[best[0]] = {band: f for key in [*keys, *best] for band, f in scenes[key].items()}
        note(
            f"filtered {reading.is_model}",
            f"Filtered and unfiltered layers were found, and the filtered ones read, such as "
            f"{PurePath(min(scenes[best[0]].values())).name}. For the others, give only "
            "their files.",
        )
    return kept


def _word(*words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z0-9])({'|'.join(map(re.escape, words))})(?![a-z0-9])", re.I)


def _tidy(name: str) -> str:
    return re.sub(r"([-_. ])[-_. ]+", r"\1", name).strip("-_. ")


def merged(sources: list[Source], reading: ReadOptions) -> list[Source]:
    """NetCDF files with one variable each, as ISMIP6 asks for, as one source for each run."""
    runs: dict[str, list[tuple[str, Source]]] = {}
    for source in sources if len(sources) > 1 else ():
        if (name := _only_field(source.data)) is not None:
            runs.setdefault(_word(name).sub("", source.path or source.name), []).append(
                (name, source)
            )
    replaced: dict[int, Source | None] = {}
    for members in runs.values():
        wanted = [(n, s) for n, s in members if find([*VALUE_NAMES, *reading.names()], n)]
        if len(members) == 1 or not wanted or len({name for name, _ in members}) < len(members):
            continue
        first = next((s for name, s in wanted if "x" in name.lower()), wanted[0][1])
        try:
            data = xr.merge(
                [s.data for _, s in wanted], "override", "exact", combine_attrs="override"
            )
        except ValueError as error:
            raise InputError(
                f"The variables that go with {first.name} lie on other grids or times ({error}). "
                "Give only the files of the two components."
            ) from error
        replaced |= {id(s): None for _, s in members} | {id(first): replace(first, data=data)}
    return [kept for source in sources if (kept := replaced.get(id(source), source))]


def _only_field(data: xr.Dataset) -> str | None:
    fields = [
        str(name)
        for name, array in data.data_vars.items()
        if not re.search("^(lat|lon)|bnds$|bounds$", str(name)) and array.ndim
    ]
    # A UGRID file also holds its mesh.
    fields = [n for n in fields if "mesh" in data[n].attrs and find(VALUE_NAMES, n)] or fields
    return fields[0] if len(fields) == 1 else None
