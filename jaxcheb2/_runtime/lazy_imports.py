"""Libraries that are slow to import, and so are imported on first use."""

from typing import Any


def scipy_linalg() -> Any:
    """`scipy.linalg`, for NumPy arrays."""
    import scipy.linalg  # noqa: PLC0415

    return scipy.linalg
