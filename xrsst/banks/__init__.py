"""What is bet on: spatial patterns, and experts over them."""

from xrsst.banks._bank import Bank
from xrsst.banks._custom import from_patterns
from xrsst.banks._fourier import fourier_polynomial
from xrsst.banks._localised import localised
from xrsst.banks._smooth import smooth
from xrsst.banks._timed import seasonal, trend

__all__ = [
    "Bank",
    "fourier_polynomial",
    "from_patterns",
    "localised",
    "seasonal",
    "smooth",
    "trend",
]
