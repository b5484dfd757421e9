"""Files that hold one variable each, gathered into scenes by the rest of their names."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple

import xarray as xr

from xrsst._errors import InputError
from xrsst.products._conventions import CONVENTIONS, DERIVED, FILTERED, VALUE_NAMES
from xrsst.products._options import ReadOptions, Source, find
from xrsst.products._remarks import note
from xrsst.products.reading.scenes import SENSOR_IN_NAME

_UNFILTERED = ("raw", "unfiltered", "unmasked")
#: What GDAL and xarray call a variable that has no name.
_NAMELESS = ("Band1", "band_data", "__xarray_dataarray_variable__")
_OF_COMPASS = [name for row in CONVENTIONS if row.east_north == "always" for name in row.velocity]
_SUBSTITUTES = [name for row in CONVENTIONS if row.substitute for name in row.velocity + row.speed]


class Gathered(NamedTuple):
    #: Each scene's name, and its file for each band.
    scenes: list[tuple[str, dict[str, str]]]
    others: list[str]


def by_name(files: Iterable[str], reading: ReadOptions) -> Gathered:
    """The sets of files whose paths differ only in the band's name."""
    # Longest first, so that vx_error is not taken for vx; plain words, as in ice_speed_vx, last.
    plain = {"speed", "sigma", "u", "v", "V", *_OF_COMPASS} - set(reading.names())
    names = sorted({*VALUE_NAMES, *reading.names()}, key=lambda n: (n in plain, -len(n), n))
    any_band, patterns = _word(*names), [_word(name) for name in names]
    scenes: dict[tuple[str, str], dict[str, str]] = {}
    others, neighbours = [], {}
    for file in files:
        path = PurePath(file.partition("::")[0])
        pattern = next((pattern for pattern in patterns if pattern.search(path.stem)), None)
        band = pattern.findall(path.stem)[-1] if pattern else path.stem
        before, _, after = path.stem.rpartition(band)
        if pattern is None or _word(*DERIVED).match(after.lstrip("-_. ")):
            others.append(file)
            continue
        # Bands may also be filed in folders of their own.
        key = any_band.sub("", str(path.parent)), _tidy(before + after)
        bands, neighbours[key] = scenes.setdefault(key, {}), (before, after)
        if bands.setdefault(band, file) != file:
            raise InputError(f"{bands[band]} and {file} are the same band. Give only one of them.")
    scenes = _filtered_only(_without_other_layers(scenes, neighbours, reading), reading)
    return Gathered([(scene, bands) for (_, scene), bands in scenes.items()], others)


def by_folder(files: list[str], reading: ReadOptions) -> list[tuple[str, dict[str, str]]]:
    """Return the scenes of files that all lie in folders named after their bands, or else none."""
    scenes: dict[tuple[PurePath, str], dict[str, str]] = {}
    for file in files:
        path = PurePath(file.partition("::")[0])
        if not find([path.parent.name], *VALUE_NAMES, *reading.names()):
            return []
        scenes.setdefault((path.parent.parent, path.stem), {})[path.parent.name] = file
    return [(scene, bands) for (_, scene), bands in scenes.items()]


def _without_other_layers(
    scenes: dict[tuple[str, str], dict[str, str]],
    neighbours: dict[tuple[str, str], tuple[str, str]],
    reading: ReadOptions,
) -> dict[tuple[str, str], dict[str, str]]:
    """A scene's name with one more word beside the band is a layer of it, not a further scene.

    ``neighbours`` has the parts of each name before and after the band.
    """
    kept = dict(scenes)
    for key, (before, after) in neighbours.items():
        last = re.search(r"(?<![^-_. ])([A-Za-z]+)[-_. ]$", before)
        first = re.match(r"[-_. ]([A-Za-z]+)(?![^-_. ])", after)
        for word, rest in (
            (last and last[1], last and before[: last.start()] + after),
            (first and first[1], first and before + after[first.end() :]),
        ):
            if not word or (key[0], _tidy(rest or "")) not in scenes or key not in kept:
                continue
            if word.lower() in DERIVED:
                del kept[key]
            # For a model, any other word may name a run.
            elif not (reading.is_model or word.lower() in FILTERED or SENSOR_IN_NAME.match(word)):
                note(
                    "layers",
                    f"Files such as {PurePath(min(kept.pop(key).values())).name} were left out, as "
                    f"other layers of the scenes without {word!r} in their names. To read them in "
                    "place of those, give only their files.",
                )
    return kept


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
    spellings = "|".join(re.escape(word).replace("_", "[-_. ]") for word in words)
    return re.compile(rf"(?<![a-z0-9])({spellings})(?![a-z0-9])", re.I)


def _tidy(name: str) -> str:
    return re.sub(r"([-_. ])[-_. ]+", r"\1", name).strip("-_. ")


def merged(sources: list[Source], reading: ReadOptions) -> list[Source]:
    """NetCDF files with one variable each, as ISMIP6 asks for, as one source for each run."""
    if len(sources) < 2:
        return sources
    sources, known = _with_band_names(sources, reading), [*VALUE_NAMES, *reading.names()]
    runs: dict[str, list[tuple[str, Source]]] = {}
    for source in sources:
        if (name := _only_field(source)) is not None:
            runs.setdefault(_word(name).sub("", source.path or source.name), []).append(
                (name, source)
            )
    replaced: dict[int, Source | None] = {}
    for members in runs.values():
        wanted = [(n, s) for n, s in members if find(known, n)]
        # Depth averages may have other times, and are not read beside a surface velocity.
        surface = [(n, s) for n, s in wanted if n not in _SUBSTITUTES or n in reading.names()]
        wanted = surface if len(surface) > 1 else wanted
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
    if replaced:  # A run's folder also holds its totals over time.
        replaced |= {id(s): None for s in sources if _holds_totals(s.data, known)}
    return [kept for source in sources if (kept := replaced.get(id(source), source))]


def _holds_totals(data: xr.Dataset, known: list[str]) -> bool:
    series = all(a.dims in ((), ("time",)) or "bnds" in str(name) for name, a in data.items())
    return series and not find(data.variables, *known)


def _with_band_names(sources: list[Source], reading: ReadOptions) -> list[Source]:
    """A variable without a name takes that of the band in its file's name."""
    nameless = {s.path: n for s in sources if s.path and (n := _only_field(s)) in _NAMELESS}
    if not nameless or find(_NAMELESS, *reading.names()):
        return sources
    bands = {f: band for _, scene in by_name(nameless, reading).scenes for band, f in scene.items()}
    return [
        replace(s, data=s.data.rename({nameless[s.path]: bands[s.path]})) if s.path in bands else s
        for s in sources
    ]


def _only_field(source: Source) -> str | None:
    data = source.data
    fields = [
        str(name)
        for name, array in data.data_vars.items()
        if not re.search("^(lat|lon)|bnds$|bounds$", str(name)) and array.ndim
    ]
    # A UGRID file also holds its mesh.
    fields = [n for n in fields if "mesh" in data[n].attrs and find(VALUE_NAMES, n)] or fields
    # Beside the variable that it is named after, a file may hold cell areas or a grid mapping.
    values = [name for name in fields if len(fields) > 1 and find(VALUE_NAMES, name)]
    fields = values if len(values) == 1 and _word(*values).search(source.name) else fields
    return fields[0] if len(fields) == 1 else None
