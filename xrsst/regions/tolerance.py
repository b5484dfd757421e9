"""How large a bias may be and not matter: a number, a share of the modelled speed, or a field."""

import hashlib
import math
import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xrsst import _input
from xrsst._errors import InputError
from xrsst._roles import Roles
from xrsst._units import conversion

_TERM = re.compile(r"(-?(?:\d+\.?\d*|\.\d+)(?:e-?\d+)?) ?(%|[a-z].*)?", re.I)


class Tolerance(NamedTuple):
    #: Its absolute part, and the share of the modelled speed that is added to that.
    values: xr.Variable
    share: float
    #: How a result records it: as "20+10%", or for a field as a word and a hash.
    text: str


def parse(tolerance: Any, roles: Roles) -> Tolerance:
    """A share of the speed needs the model among the roles' extras, as ``modelled``."""
    if isinstance(tolerance, xr.DataArray):
        return _field(tolerance, roles)
    absolute, share = terms(tolerance, roles.units)
    text = "+".join(
        [f"{absolute:.10g}"] * bool(absolute or not share) + [f"{100 * share:.10g}%"] * bool(share)
    )
    component = roles.residual.coords.get("component")
    part = component is not None and component.size == 1 and component.item() != "along"
    if share and ("modelled" not in roles.extras or part):
        raise InputError(
            f"The tolerance {tolerance} is a share of the modelled speed, which these data do not "
            "give. Pass the whole Dataset of xrsst.residuals (or give --model), or use a number."
        )
    return Tolerance(xr.Variable((), absolute), share, text)


def terms(tolerance: Any, units: str) -> tuple[float, float]:
    """The absolute part and the share."""
    is_number = isinstance(tolerance, Real) and not isinstance(tolerance, bool)
    words = [repr(float(tolerance))] if is_number else re.split(r"(?<!\de)\+", str(tolerance))
    found = [_TERM.fullmatch(word.strip().replace("e+", "e")) for word in words]
    absolute = share = 0.0
    for match in found:
        if match is None or not (is_number or isinstance(tolerance, str)):
            raise InputError(
                'The tolerance must be a number, a DataArray, or text such as "10%" or "20+10%", '
                f"not {tolerance!r}."
            )
        number, unit = float(match[1]), match[2]
        if not 0 <= number < math.inf:
            raise InputError(f"The tolerance must be zero or more, and finite, not {tolerance}.")
        if unit not in (None, "%") and not math.isclose(conversion(unit, units) or 0, 1):
            raise InputError(
                f"The tolerance is in {unit}, but the residual in {units or 'no stated units'}. "
                "Give it as a number, in the residual's units."
            )
        absolute, share = absolute + number * (unit != "%"), share + number / 100 * (unit == "%")
    return absolute, share


def _field(field: xr.DataArray, roles: Roles) -> Tolerance:
    units = field.attrs.get("units")
    if units and roles.units and not math.isclose(conversion(units, roles.units) or 0, 1):
        raise InputError(
            f"The tolerance is in {units}, but the residual in {roles.units}. Convert it, and mend "
            "its 'units' attribute."
        )
    values = _input.matched(_input.numeric(field, "The tolerance"), roles.residual, "the tolerance")
    # One that changes from step to step, or is not at hand, cannot be known again.
    fixed = not field.chunks and roles.sequence not in field.dims and "obs" not in field.dims
    content = (
        np.float32(field.transpose(*sorted(field.dims, key=str)).values).tobytes() if fixed else b""
    )
    return Tolerance(values, 0.0, f"a field ({hashlib.sha256(content).hexdigest()[:8]})")
