"""Quadratic forms of a stationary covariance on a lattice, by FFT.

A large lattice is binned into cells. The covariance C is then bounded by λI plus a part with
long wavelengths only, which the cells resolve; λ is the most power C has at shorter ones.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xrsst.engine.spec import SCORE, SumSpec

Covariance = Callable[[np.ndarray], np.ndarray]

#: The near part of a covariance is tapered over this many cells, and is nil beyond the second.
_TAPER, _NEAR = 3, 7
#: Values below this share of a field's largest change its form by rounding only.
_NEGLIGIBLE = 1e-12
#: Fields are transformed together up to this many padded cells.
_AT_ONCE = 2**19


@dataclass(frozen=True)
class Spectrum:
    """pᵀCp ≤ ``white``·Σp² + Σ ``power``·|p̂|², over the ``kept`` modes of the padded cells."""

    padded: tuple[int, ...]
    kept: np.ndarray
    power: np.ndarray
    white: float
    #: Of a lattice that is not binned: its covariance and spacing, and the spectra of its windows.
    exact: tuple[Covariance, tuple[float, ...]] | None = None
    windows: dict[tuple[int, ...], "Spectrum"] = dataclasses.field(default_factory=dict)

    def form(self, fields: np.ndarray) -> np.ndarray:
        """The Fourier part for each of these fields (…, row, column) of cell sums."""
        modes = _modes(fields, self.padded)
        modes = modes.reshape(*modes.shape[:-2], -1) if self.exact else modes[..., self.kept]
        return (modes.real**2 + modes.imag**2) @ self.power

    def _in_windows(self, fields: np.ndarray) -> np.ndarray:
        """``form``, from only the part of the lattice that each field fills."""
        if self.exact is None:
            return self.form(fields)
        size = np.abs(fields)
        peaks = size.max(axis=2), size.max(axis=1)
        held = [peak > _NEGLIGIBLE * peaks[0].max(axis=1, keepdims=True) for peak in peaks]
        first = np.column_stack([side.argmax(axis=1) for side in held])
        last = fields.shape[1:] - np.column_stack([side[:, ::-1].argmax(axis=1) for side in held])
        by_shape, forms = defaultdict(list), np.zeros(len(fields))
        for number in np.flatnonzero(held[0].any(axis=1)):
            by_shape[tuple((-(-(last[number] - first[number]) // 8) * 8).tolist())].append(number)
        for shape, numbers in by_shape.items():
            if shape not in self.windows:
                self.windows[shape] = spectrum(self.exact[0], shape, self.exact[1], (1, 1))
            parts = np.zeros((len(numbers), *shape))
            for part, number in zip(parts, numbers, strict=True):
                (top, left), (bottom, right) = first[number], last[number]
                part[: bottom - top, : right - left] = fields[number, top:bottom, left:right]
            forms[numbers] = self.windows[shape].form(parts)
        return forms

    def forms(self, spec: SumSpec, field: Callable[[int], np.ndarray]) -> np.ndarray:
        """The Fourier part for the spec's Gram entries; ``field`` gives a column's cell sums."""
        forms, power = np.zeros(spec.size), np.repeat(self.power, 2)
        coupled = np.empty((len(spec.coupled), len(power)))
        for modes, column in zip(coupled, spec.coupled, strict=True):
            modes[:] = _modes(field(column), self.padded)[self.kept].view(np.float64)
        alone = np.setdiff1d(range(spec.columns), spec.coupled).astype(int)
        together = max(1, _AT_ONCE // math.prod(self.padded))
        for start in range(0, len(alone), together):
            columns = alone[start : start + together]
            fields = np.stack([field(column) for column in columns.tolist()])
            forms[SCORE + spec.columns + columns] = self._in_windows(fields)
        forms[spec.gram_rows(spec.coupled, spec.coupled)] = (coupled * power) @ coupled.T
        return forms


def _modes(fields: np.ndarray, padded: tuple[int, ...]) -> np.ndarray:
    """``rfft2`` of the padded fields, without transforming the rows that are all padding."""
    from scipy.fft import fft, rfft

    return np.asarray(fft(rfft(fields, padded[1]), padded[0], axis=-2, overwrite_x=True))


def spectrum(
    covariance: Covariance,
    shape: tuple[int, ...],
    spacing: tuple[float, ...],
    cell: tuple[int, ...],
) -> Spectrum:
    """For a 2-D lattice of pixels in cells of ``cell`` pixels. Exact if a cell is one pixel."""
    from scipy.fft import fftfreq, next_fast_len, rfft2, rfftfreq

    padded = tuple(
        next_fast_len(2 * -(-n // k) - 1, True) for n, k in zip(shape, cell, strict=True)
    )
    sides = np.multiply(spacing, cell)
    lags = [fftfreq(n) * n * side for n, side in zip(padded, sides, strict=True)]
    distance = np.hypot(lags[0][:, None], lags[1])
    # In cycles per cell. The real transform holds half the modes; the rest mirror them.
    down, across = np.abs(fftfreq(padded[0])), rfftfreq(padded[1])
    counted = np.where((across > 0) & (across < 0.5), 2, 1) / np.prod(padded)
    if max(cell) == 1:
        power = rfft2(covariance(distance)).real * counted
        return Spectrum(
            padded, np.ones(power.shape, bool), power.ravel(), 0.0, (covariance, spacing)
        )

    def taper(distance: np.ndarray) -> np.ndarray:
        return np.exp(-((distance / (_TAPER * sides.max())) ** 4))

    reach = [
        min(n - 1, int(_NEAR * sides.max() / step)) for n, step in zip(shape, spacing, strict=True)
    ]
    offsets = [np.arange(n + 1) for n in reach]
    close = np.hypot(offsets[0][:, None] * spacing[0], offsets[1] * spacing[1])
    near = covariance(close) * taper(close)

    def near_power(*frequencies: np.ndarray) -> np.ndarray:
        waves = [
            np.cos(2 * np.pi * np.outer(cycles, offset)) * np.where(offset > 0, 2, 1)
            for cycles, offset in zip(frequencies, offsets, strict=True)
        ]
        return waves[0] @ near @ waves[1].T

    far = rfft2(covariance(distance) * (1 - taper(distance))).real * np.prod(cell)
    power = far + near_power(down / cell[0], across / cell[1])
    # Along a binned axis the band ends at half of what the cells could hold.
    order = np.maximum(down[:, None] * (cell[0] > 1), across * (cell[1] > 1))
    kept = order <= 0.25
    finer = [np.append(0, np.geomspace(0.25 / k, 0.5, 48)) for k in cell]
    beyond = (finer[0][:, None] * (cell[0] > 1) + finer[1] * (cell[1] > 1)) > 0
    white = max(power[order >= 0.25].max(), near_power(*finer)[beyond].max(), 0.0)
    # Binning blurs short waves: undo that, and let none of them lower the bound.
    blur = (np.sinc(down) / np.sinc(down / cell[0]))[:, None] * np.sinc(across)
    blur = (blur / np.sinc(across / cell[1])) ** 2
    excess = np.where(order <= 0.1, power - white, np.maximum(power - white, 0))
    return Spectrum(padded, kept, (excess * counted / (blur * np.prod(cell)))[kept], float(white))
