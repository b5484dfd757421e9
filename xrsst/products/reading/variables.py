"""Which product a file is, and which of its variables are the velocity and its errors."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from xrsst._errors import InputError
from xrsst.products._conventions import (
    CONVENTIONS,
    DERIVED,
    FILTERED,
    UNKNOWN,
    Convention,
    error_names,
    is_speed,
    is_velocity,
)
from xrsst.products._options import (
    VALUE_ROLES,
    ReadOptions,
    Source,
    as_word,
    find,
    listing,
    named,
    only_choice,
)
from xrsst.products._remarks import note

_COMPASS = {"east": "vx", "north": "vy"}
_EAST = re.compile(r"\b(east(wards?)?|zonal)\b", re.I)
_EASTWARD = re.compile(r"\b(eastwards?|zonal|(true|geographic) east)\b", re.I)
_OF_THE_MAP = re.compile(r"\b(x|grid|map|project\w+|stereographic|utm|easting)\b", re.I)


def holds_velocity(source: Source) -> bool:
    names = {name for row in CONVENTIONS for name in (row.velocity[0], *row.speed[:1])}
    return find(with_bands_apart(source, ReadOptions()).data.variables, *names) is not None


def with_bands_apart(source: Source, reading: ReadOptions) -> Source:
    """A variable for each band, where bands are a dimension that is labelled with their names."""
    data = source.data
    for name, array in source.data.data_vars.items():
        for dim in array.dims if array.ndim > 1 else ():
            labels: Any = array.attrs.get("long_name") if dim == "band" else None
            if dim in data.variables and data.variables[dim].dtype.kind in "OSUT":
                labels = data.variables[dim].values
            if np.shape(labels) != (array.sizes[dim],):
                continue
            labels = [*map(as_word, labels)]
            if not any(is_velocity(word) or find(reading.names(), word) for word in labels):
                continue
            # Errors may be a second variable over the same bands.
            suffix = "_error" if re.search("err|sigma|std|uncert", str(name), re.I) else ""
            bands = {f"{w}{suffix}": array.variable.isel({dim: i}) for i, w in enumerate(labels)}
            if taken := sorted(set(bands) & set(data.variables) - {name}):
                raise InputError(
                    f"Several variables of {source.name} have the band {taken[0]}. Keep the one "
                    "that holds the velocity."
                )
            data = data.assign({name: ((), 0), **bands})  # Its name may mark the product.
            break
    return source if data is source.data else replace(source, data=data)


def recognise(source: Source, reading: ReadOptions) -> tuple[Convention, dict[str, str]]:
    """The product, and the file's variable for each role: vx and vy, or v, and their errors."""
    present = [str(name) for name in source.data.variables]
    rows = _fitting(source, present)
    given = {
        _COMPASS.get(role, role): named(source, name)
        for role, name in reading.variables.items()
        if role in (*VALUE_ROLES, *_COMPASS)
    }
    roles = {role: name for role, name in given.items() if not role.endswith("_error")}
    if reading.var:
        roles = {"v": next(iter(roles.values())) if len(roles) == 1 else named(source, reading.var)}
    chosen = bool(roles)
    roles = roles or _search(source, rows, reading)
    if set(roles) >= {"vx", "vy"}:
        roles.pop("v", None)
    elif set(roles) != {"v"}:
        raise InputError(
            f"Name both components of {source.name}, or its speed as v: "
            f"{reading.option('variables', 'vx=NAME,vy=NAME')}."
        )

    first = next(iter(roles.values()))
    row = _record(source, rows, first)
    row = replace(row, east_north=_east_north(source, first, row, reading))
    row = replace(row, metres="ground") if row.east_north == "likely" else row
    if row.substitute:
        text = f"{first} in {source.name} is {row.substitute}."
        note(f"substitute {reading.is_model}", text, cause=row.substitute.partition(",")[0])
    for role, name in list(roles.items()):
        error = named(source, reading.sigma) if reading.sigma else given.get(f"{role}_error")
        names = [*_errors_of(row, name, role), *_errors_of(row, _unfiltered(name), role)]
        if error := error or find(present, *names):
            roles[f"{role}_error"] = error
    if ("vx_error" in roles) != ("vy_error" in roles) and not reading.is_model:
        raise InputError(
            f"{source.name} has an error for one component only. Name both: "
            f"{reading.option('variables', 'vx_error=NAME,vy_error=NAME')}."
        )
    if not chosen and first != _unfiltered(first) and find(present, _unfiltered(first)):
        plain = ",".join(f"{k}={_unfiltered(v)}" for k, v in roles.items() if "error" not in k)
        note(
            f"filtered {reading.is_model}",
            f"{source.name} holds filtered and unfiltered layers, and {first} was read. For the "
            f"others, pass {reading.option('variables', plain)}.",
        )
    return row, roles


def _fitting(source: Source, present: list[str]) -> list[Convention]:
    attrs = source.data.attrs
    marks = "\n".join([source.name, str(attrs.get("title", "")), *present])
    makers = "\n".join(str(attrs.get(key, "")) for key in ("source", "institution"))
    return [
        row
        for row in CONVENTIONS
        if not (row.mark or row.maker)
        or (row.mark and re.search(row.mark, marks, re.I | re.M))
        or (row.maker and re.search(row.maker, makers, re.I | re.M))
    ]


def _record(source: Source, rows: list[Convention], name: str) -> Convention:
    standard = source.data.variables[name].attrs.get("standard_name")
    described = next((row for row in rows if standard in row.standard_names), UNKNOWN)
    row = next((r for r in rows if find(r.velocity + r.speed[:1], _unfiltered(name))), described)
    return described if row.product == UNKNOWN.product and described is not UNKNOWN else row


def _east_north(source: Source, name: str, row: Convention, reading: ReadOptions) -> str | None:
    """`Convention.east_north`, from the user, CF's standard name, the product or a description."""
    attrs = source.data.variables[name].attrs
    standard = str(attrs.get("standard_name"))
    known = "always" if "eastward" in standard else row.east_north
    if "east" in reading.variables:
        return "always"
    if "vx" in reading.variables:
        return known and "unprojected"
    words = f"{attrs.get('long_name')} {attrs.get('description')}".replace("_", " ")
    is_open = row.product == UNKNOWN.product and not re.search("x_velocity", standard)
    if known or not is_open or reading.var or not _EAST.search(words):
        return known
    # Many files say east where they mean the map's x.
    is_plain = _EASTWARD.search(words) and not _OF_THE_MAP.search(words) and "x" not in name.lower()
    return "likely" if is_plain else "possibly"


def _unfiltered(name: str) -> str:
    return re.sub(rf"[_ -]({'|'.join(FILTERED)})$", "", name, flags=re.I)


def _errors_of(row: Convention, name: str, role: str) -> list[str]:
    for axis, component in enumerate(row.velocity):
        if find([component], name) and (role != "v" or not is_speed(name)):
            return [*row.errors[axis : axis + 1], *error_names(name, ("vx", "vy")[axis])]
    if find(row.speed[:1], name) and len(row.speed) == 1:
        return []
    return error_names(name, role) + list(row.speed[1:] if find(row.speed[:1], name) else ())


def _search(source: Source, rows: list[Convention], reading: ReadOptions) -> dict[str, str]:
    present = [str(name) for name, variable in source.data.variables.items() if variable.ndim]
    for rank in sorted({(bool(row.substitute), row.rank) for row in rows}):
        alike = [row for row in rows if (bool(row.substitute), row.rank) == rank]
        found, lone = _candidates(source, alike, present)
        if found or lone:
            break
    if found:
        return only_choice(found, source.name, reading)
    cause = f"has {lone} but not the other component" if lone else "has no known velocity variable"
    raise InputError(
        f"{source.name} {cause}. It holds {listing(present)}. Give both components, and name "
        f"them with {reading.option('variables', 'vx=NAME,vy=NAME')}, or a speed with v=NAME."
    )


def _candidates(
    source: Source, rows: list[Convention], present: list[str]
) -> tuple[list[dict[str, str]], str | None]:
    """Pairs of components, or else speeds; and any component that lacks its partner."""

    def layers(*names: str) -> tuple[str | None, ...]:
        for ending in FILTERED:
            if all(filtered := tuple(find(present, f"{name}_{ending}") for name in names)):
                return filtered
        return tuple(find(present, name) for name in names)

    pairs = [layers(*names) for names in dict.fromkeys(row.velocity for row in rows)]
    found = [{"vx": x, "vy": y} for x, y in dict.fromkeys(pairs) if x and y]
    if not found:
        standard = {
            name: source.data.variables[name].attrs.get("standard_name")
            for name in present
            if name.lower().rpartition("_")[2] not in DERIVED
        }
        for row in filter(lambda row: row.standard_names, rows):
            xs, ys = ([k for k, v in standard.items() if v == name] for name in row.standard_names)
            found += [{"vx": x, "vy": y} for x in xs for y in ys]
    lone = next((x or y for x, y in pairs if x or (y and not is_speed(y))), None)
    if not found and not lone:
        speeds = dict.fromkeys(layers(row.speed[0])[0] for row in rows if row.speed)
        found = [{"v": name} for name in speeds if name]
    return found, lone
