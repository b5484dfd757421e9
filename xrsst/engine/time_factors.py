"""Factors in time, each averaged over a scene's own span."""

from collections.abc import Sequence

import numpy as np

#: In seconds: the calendar's mean year, so that a season keeps its date over the decades.
YEAR = 365.2425 * 86400
#: By name, how each reads in a pattern's label. t is in years, from the first of January.
LABELS = {"cosine": "cos(2πt)", "sine": "sin(2πt)", "trend": "t"}
SEASON = ("cosine", "sine")


def factors(
    names: Sequence[str], middle: np.ndarray, span: np.ndarray, origin: float
) -> np.ndarray:
    """(…, factor), from times in seconds since 1970. The trend is 0 at ``origin``."""
    phase, kept = 2 * np.pi * middle / YEAR, np.sinc(span / YEAR)
    every = {
        "cosine": kept * np.cos(phase),
        "sine": kept * np.sin(phase),
        "trend": (middle - origin) / YEAR,
    }
    return (
        np.stack([every[name] for name in names], axis=-1)
        if names
        else np.empty((*middle.shape, 0))
    )


def peak(cosine: np.ndarray, sine: np.ndarray) -> np.ndarray:
    """The seconds after the first of January at which a season of these amplitudes is highest."""
    return np.arctan2(sine, cosine) / (2 * np.pi) % 1 * YEAR


def joint_fit(gram: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns fitted together: each one's score and information, with the others taken out."""
    sizes = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1).clip(np.finfo(np.float64).tiny))
    scaled = gram / sizes[..., None] / sizes[..., None, :] + 1e-12 * np.eye(gram.shape[-1])
    inverse = np.linalg.inv(scaled)
    own = 1 / np.diagonal(inverse, axis1=-2, axis2=-1)
    own = np.where(own > 1e-9, own, np.nan)  # Else the others explain all of it.
    return (inverse @ (score / sizes)[..., None])[..., 0] * own * sizes, own * sizes**2
