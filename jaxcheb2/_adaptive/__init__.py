"""From a function to coefficients. Like the kernels, this knows no series class."""

from .construct import Report, adapt
from .division import quotient
from .options import read_options
from .program import Program
from .sampling import require_faithful, tabulate

__all__ = [
    "Program",
    "Report",
    "adapt",
    "quotient",
    "read_options",
    "require_faithful",
    "tabulate",
]
