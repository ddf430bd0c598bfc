"""From a function to coefficients. Like the kernels, this knows no series class."""

from .construct import Report, adapt
from .division import quotient
from .options import read_options
from .sampling import tabulate

__all__ = ["Report", "adapt", "quotient", "read_options", "tabulate"]
