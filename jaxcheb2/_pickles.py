"""Keep old pickles opening, after a class has moved or been renamed.

A pickle names each class by its module, and the unpickler imports that module and looks
the name up in it. So every class that a release could write into a pickle must stay
reachable under every name that it has had. The table below lists those names, and
importing the package makes them resolve. Nothing else may use them.

When you move or rename such a class, add its old name here. Its fields must keep their
names and their order, since pickles store them by name and leaf files by position.
"""

import sys
import types

from ._fitting import FitReport
from ._piecewise import PiecewiseReport
from ._runtime.errors import ConvergenceError
from ._runtime.limits import SizeError

_FORMER_NAMES: dict[str, type] = {
    "_checks.ConvergenceError": ConvergenceError,
    "_checks.SizeError": SizeError,
    "_fit.FitReport": FitReport,
    "_piecewise.construct.PiecewiseReport": PiecewiseReport,
}


def register_former_names() -> None:
    """Put each class under its former names, in a stand-in if the module is gone."""
    for path, cls in _FORMER_NAMES.items():
        module_name, name = f"{__package__}.{path}".rsplit(".", 1)
        stand_in = types.ModuleType(module_name, __doc__)
        setattr(sys.modules.setdefault(module_name, stand_in), name, cls)
