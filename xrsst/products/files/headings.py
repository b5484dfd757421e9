"""A table's headings: which column each one names, and in which units."""

import re
import unicodedata
from collections.abc import Container, Iterator

from xrsst._units import length_factor, velocity_factor
from xrsst.products._options import fold

# Unicode's normal form turns º, which people type for °, into o.
_DEGREES = r"(?:dec(?:imal)?[ _.]*)?(?:°|deg(?:rees?)?|o(?=[nsew]$)|dd\b)"
_GEOGRAPHIC = re.compile(r"(?<![a-z])(lat(itude)?|lon(g|gitude)?|lng)(?![a-z])", re.I)
_HEMISPHERES = re.compile(r"n(orth)?|s(outh)?|e(ast)?|w(est)?", re.I)
_NEGATIVE = {"x": "w(est)?", "y": "s(outh)?"}
#: Text in brackets, which may hold brackets of its own, as in (m a^(-1)).
_BRACKETS = re.compile(r"[\[({]((?:[^\[\](){}]|[\[({][^\[\](){}]*[\])}])*)[\])}]")


def is_unit(text: str) -> bool:
    is_other = re.match(rf"days?$|{_DEGREES}", text, re.I)
    return bool(velocity_factor(text) or length_factor(text) or is_other)


def sign_of_degrees(axis: str, name: str, units: str) -> int:
    """Return −1 if a column of x or y is in degrees west or south, 1 for other degrees, else 0."""
    ending = rf"(?:^|[\W_]|{_DEGREES}){_NEGATIVE[axis]}\W*$"
    is_negative = any(re.search(ending, text, re.I) for text in (units, _BRACKETS.sub("", name)))
    is_angle = re.match(_DEGREES, units, re.I) or (_GEOGRAPHIC.search(name) and not is_unit(units))
    if not is_angle and not re.fullmatch(_NEGATIVE[axis], units, re.I):
        return 0
    return -1 if is_negative else 1


def labelled(
    headings: list[str], known: Container[str], named: list[str]
) -> Iterator[tuple[int, str, str]]:
    """Yield the position, name and units of each known column.

    Where the user has named "speed (2019)", the other columns of "speed" are passed over.
    """
    columns = [name_and_units(heading, known) for heading in headings]
    chosen = set(map(fold, named))
    rivals = {fold(re.split(r"[\[({,]", name)[0]) for name in named} - chosen
    for position, (name, units) in enumerate(columns):
        if fold(name) in known and fold(name) not in rivals:
            yield position, name, units


def name_and_units(heading: str, known: Container[str]) -> tuple[str, str]:
    """Split a heading such as "vx [m/yr]", "lat, °S" or "vx_m_per_yr" at its longest known name.

    ``known`` has the names as `fold` gives them.
    """
    heading = " ".join(unicodedata.normalize("NFKC", heading).split()).strip("'\"")
    bracketed = list(_BRACKETS.finditer(heading))
    rest, units = next(_possible_units(heading, bracketed), (heading, ""))
    if fold(heading) in known:
        return heading, units
    if fold(rest) in known:
        return rest, units
    if bracketed:  # Units that are not understood are kept, so that a message can quote them.
        return heading[: bracketed[0].start()].strip(" ,"), units or bracketed[-1][1].strip()
    return heading, ""


def _possible_units(heading: str, bracketed: list[re.Match[str]]) -> Iterator[tuple[str, str]]:
    """Yield a heading without its units, and those units: in brackets, or else at its end."""

    def fits(text: str) -> bool:
        return is_unit(text) or bool(_HEMISPHERES.fullmatch(text) and _GEOGRAPHIC.search(heading))

    for match in reversed(bracketed):
        for part in filter(fits, map(str.strip, re.split("[,;]", match[1]))):
            yield heading[: match.start()] + heading[match.end() :], part
    for gap in re.finditer(r" in |[ _,/]+|(?=°)", heading):
        tail = heading[gap.end() :]
        for spelling in filter(fits, (tail, re.sub(r"[_ -]", "/", tail.strip("_")))):
            yield heading[: gap.start()], spelling
