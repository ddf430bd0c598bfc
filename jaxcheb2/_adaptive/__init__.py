"""From a function to coefficients. Like the kernels, this knows no series class."""

from .construct import Report, adapt
from .division import quotient
from .options import Options, read_options

__all__ = ["Options", "Report", "adapt", "quotient", "read_options"]
