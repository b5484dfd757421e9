"""The residuals that a report draws, which are kept from the pass so that it reads nothing."""

from dataclasses import replace

import numpy as np

from xrsst import products
from xrsst._roles import Roles, resolve
from xrsst.diagnostics.ledger import is_record
from xrsst.diagnostics.mean_map import mean_map
from xrsst.diagnostics.placement import BankOnData
from xrsst.diagnostics.stats import SceneStats
from xrsst.engine.pixels import MAP
from xrsst.regions.sums import COMPONENT
from xrsst.reporting.checked import Footprint
from xrsst.workflow.plan import Plan


def kept(plan: Plan, stats: SceneStats) -> tuple[BankOnData, Footprint | None]:
    """Return the bank on the pass's map, or else on the tested values; and where those lie."""
    placed, roles = plan.start.placed, plan.roles
    if stats.part(MAP) is not None:
        mapped = mean_map(stats)
        coords = placed.bank.coords
        has_tables = any(pattern.table is not None for pattern in placed.bank.patterns)
        if not has_tables and set(coords) <= set(mapped.dims):
            roles = resolve(mapped, None, None, coords=coords)
            return replace(placed, roles=roles), _footprint(roles)
        return placed, _footprint(resolve(mapped, None, None))
    if not is_record(roles) and roles.sequence is not None:
        tested = np.sort(stats.scenes)
        roles = roles.selected(lambda data: products.take(data, plan.roles.sequence, tested))
    return replace(placed, roles=roles), None if roles.residual.chunks else _footprint(roles)


def _footprint(roles: Roles) -> Footprint | None:
    if not roles.places:
        return None
    places = {name: place.variable.to_base_variable() for name, place in roles.places.items()}
    dims = {dim for place in places.values() for dim in place.dims}
    is_valid = roles.residual.variable.notnull()
    seen = is_valid.any([dim for dim in is_valid.dims if dim not in dims])
    for place in places.values():
        seen = seen & place.notnull()
    model = roles.extras.get("modelled")
    if model is None or COMPONENT not in model.dims:
        return Footprint(places, seen, None)
    others = [dim for dim in is_valid.dims if dim not in (*dims, COMPONENT)]
    flow = model.where(is_valid).sum(others) / is_valid.sum(others).clip(1)
    return Footprint(places, seen, flow)
