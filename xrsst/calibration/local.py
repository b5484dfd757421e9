"""A calibration to first order, from a Jacobian or from a few runs about a base run.

Each scene's least-squares change is one observation of it, and so is the misfit that this change
leaves in each region. Both are bet on as a region's bias is, so they hold at every look.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from xrsst.betting import SceneMeans
from xrsst.calibration.answer import Answer
from xrsst.calibration.cautions import FEW_REGIONS
from xrsst.calibration.misfits import Misfits
from xrsst.calibration.parameters import Design
from xrsst.engine.robust_terms import FEW_CELLS
from xrsst.noise._null import null_of

#: Effects that differ by less than this share of their size are taken to be the same.
_ROUNDING = 1e-6
#: A change of more than this share of the speed is too large for the first order to be trusted.
_LARGE = 0.1


def from_runs(misfits: Misfits, design: Design, alpha: float) -> Answer:
    """``misfits`` has a row for each run of ``design``."""
    from scipy import linalg

    base = design.values.iloc[design.base]
    steps = (design.values - base).to_numpy()
    sizes = np.abs(steps).max(axis=0)
    residual = misfits.values[design.base]
    inverse = linalg.pinv(steps / sizes, rtol=_ROUNDING) / sizes[:, None]
    jacobian = np.tensordot(inverse, residual - misfits.values, 1)
    answer = _solved(misfits, residual, jacobian, base, alpha)
    name = design.labels[design.runs[design.base]]
    notes = [*design.notes, f"The changes are from the run {name}."]
    return replace(answer, method="runs", caveats=[*design.caveats, *answer.caveats], notes=notes)


def from_jacobian(misfits: Misfits, names: pd.Index, alpha: float) -> Answer:
    """``misfits`` has the residual as its first row, and then each column of the Jacobian."""
    return _solved(misfits, misfits.values[0], misfits.values[1:], pd.Series(0.0, names), alpha)


def _solved(
    misfits: Misfits, residual: np.ndarray, jacobian: np.ndarray, base: pd.Series, alpha: float
) -> Answer:
    """``residual`` is over (column, scene), and ``jacobian`` over (parameter, column, scene)."""
    from scipy.special import logsumexp

    count = len(base)
    scenes, information = _scene_by_scene(misfits, residual, jacobian)
    # The robust rule has constants in the residual's units, so a change is bet on in those.
    gains = np.ones(len(scenes.mean))
    gains[:count] = [_typical(row) for row in scenes.tolerance[:count]]
    scenes = scenes._replace(tolerance=np.zeros_like(scenes.mean))
    scaled = SceneMeans(*(values / gains[:, None] for values in scenes))
    judged = misfits.judged(scaled._replace(count=scenes.count), alpha)

    is_tested = np.isfinite(scenes.error).any(axis=-1)
    change = np.where(is_tested, judged.bias * gains, np.nan)[:count]
    lower = np.where(is_tested, judged.lower * gains, -np.inf)[:count]
    upper = np.where(is_tested, judged.upper * gains, np.inf)[:count]
    is_left = is_tested[count:]
    each = np.where(is_left, judged.log_e[count:], -np.inf)
    log_e = float(logsumexp(each) - math.log(is_left.sum())) if is_left.any() else 0.0
    sensitivity = misfits.average(jacobian)

    caveats = []
    if len(unknown := base.index[~is_tested[:count]]):
        caveats.append(
            f"The change in {', '.join(map(str, unknown))} cannot be found: in these regions it "
            "has no effect, or one that other parameters have too. Give smaller regions, or fewer "
            "parameters."
        )
    if not is_left.any():
        caveats.append(FEW_REGIONS)
    speed = misfits.average(misfits.scenes.speed)
    effect = np.abs(np.nan_to_num(change) @ sensitivity)
    if speed.any() and (share := effect[speed > 0].sum() / speed.sum()) > _LARGE:
        caveats.append(
            f"The change moves the model by {share:.0%}. Unless it is linear that far, the "
            "intervals are too narrow and a misfit may only seem to remain. Make the change, and "
            "calibrate again from there."
        )
    covariance = np.linalg.pinv(information, rtol=_ROUNDING**2, hermitian=True)
    spread = np.sqrt(np.diag(covariance)).clip(1e-300)
    return Answer(
        method="jacobian",
        parameters=pd.DataFrame(
            {
                "estimate": base + change,
                "lower": base + lower,
                "upper": base + upper,
                "constrained": np.isfinite(upper - lower),
                "base": base,
                "change": change,
            }
        ),
        correlation=covariance / spread / spread[:, None],
        remaining=np.where(is_left, judged.bias[count:], 0),
        stands_out=each >= math.log(max(is_left.sum(), 1) / alpha),
        sensitivity=sensitivity,
        log_e=log_e,
        caveats=caveats,
        notes=[],
    )


def _typical(values: np.ndarray) -> float:
    """Return the first value that is known, which no later scene can revise."""
    return float(next(iter(values[np.isfinite(values)]), 1.0))


def _scene_by_scene(
    misfits: Misfits, residual: np.ndarray, jacobian: np.ndarray
) -> tuple[SceneMeans, np.ndarray]:
    """Return each scene's changes and then its remaining misfits, as columns.

    Each is a weighted sum of the regions' misfits, and its ``tolerance`` holds the sum of those
    weights' sizes. The second value is the information on the scaled parameters.
    """
    from scipy import linalg

    given = misfits.scenes
    count, columns, scenes = jacobian.shape
    power = null_of(misfits.noise).weighing(misfits.noise).power
    # Under any correlation, a mean over a few cells is still the likelier to be wild.
    errors = given.error * np.sqrt(1 + (power == 1) * FEW_CELLS / given.count)
    sizes = np.sqrt(np.nanmean((jacobian / errors) ** 2, axis=(1, 2)))
    sizes[sizes == 0] = 1
    fields = np.full((len(SceneMeans._fields), count + columns, scenes), np.nan)
    information = np.zeros((count, count))
    for scene in np.flatnonzero(np.isfinite(residual).any(axis=0)):
        seen = np.flatnonzero(np.isfinite(residual[:, scene]))
        means = SceneMeans(*(values[seen, scene] for values in given))
        effects = jacobian[:, seen, scene].T / sizes
        whitened = effects / errors[seen, scene, None]
        information += whitened.T @ whitened
        inverse = linalg.pinv(whitened, rtol=_ROUNDING) / errors[seen, scene]
        leaving = np.eye(len(seen)) - effects @ inverse
        is_known = np.append(
            np.diag(inverse @ effects) > 1 - _ROUNDING, np.diag(leaving) > _ROUNDING
        )

        weights = np.vstack([inverse / sizes[:, None], leaving])[is_known]
        absolute = np.abs(weights)
        rows = np.append(np.arange(count), count + seen)[is_known]
        fields[:, rows, scene] = SceneMeans(
            mean=weights @ residual[seen, scene],
            error=np.linalg.norm(weights * means.error, power, axis=1),
            sigma=absolute @ means.sigma,
            tolerance=absolute.sum(axis=1),
            count=absolute.sum(axis=1) ** 2 / (weights**2 @ (1 / means.count)),
            speed=absolute @ means.speed,
            scatter=np.linalg.norm(weights * means.scatter, axis=1),
        )
    return SceneMeans(*fields), information
