"""Keep old pickles opening, after a class or a function has moved or been renamed.

A pickle names each class and function by its module, and the unpickler imports that
module and looks the name up in it. So everything that a release could write into a
pickle must stay reachable under every name that it has had. The table below lists those
names, and importing the package makes them resolve. Nothing else may use them.

When you move or rename a public function, or a class that a public object can hold, add
its old name here. A class's fields must keep their names and their order, since pickles
store them by name and leaf files by position.
"""

import sys
import types

from ._compose import compose
from ._equations import Jet
from ._fitting import FitReport, fit, fit_grid, lagrange
from ._fitting.uncertainty import CovarianceFactor
from ._piecewise import PiecewiseReport, piecewise
from ._runtime.errors import ConvergenceError
from ._runtime.limits import SizeError
from ._sampling.black_box import BlackBox, Composed, blackbox
from ._sampling.black_box.cache_file import CacheFile
from ._sampling.black_box.fingerprint import Fingerprint
from ._series.fields import common_zeros, curl, divergence, stack
from ._series.polynomial import Series
from ._train import train

_FORMER_NAMES: dict[str, object] = {
    "_approximate.compose": compose,
    "_checks.ConvergenceError": ConvergenceError,
    "_checks.SizeError": SizeError,
    "_equations.residual.Jet": Jet,
    "_fields.common_zeros": common_zeros,
    "_fields.curl": curl,
    "_fields.divergence": divergence,
    "_fields.stack": stack,
    "_fit.FitReport": FitReport,
    "_fit.fit": fit,
    "_fit.fit_grid": fit_grid,
    "_fit.lagrange": lagrange,
    "_fitting.fit.FitReport": FitReport,
    "_fitting.fit.lagrange": lagrange,
    "_fitting.uncertainty.Root": CovarianceFactor,
    "_piecewise.construct.PiecewiseReport": PiecewiseReport,
    "_piecewise.construct.piecewise": piecewise,
    "_sampling.costly.BlackBox": BlackBox,
    "_sampling.costly.Composed": Composed,
    "_sampling.costly.blackbox": blackbox,
    "_sampling.fingerprint.Fingerprint": Fingerprint,
    "_sampling.store.Store": CacheFile,
    "_series.base.Series": Series,
    "_training.train.train": train,
}


def _module_or_stand_in(name: str) -> types.ModuleType:
    """The module of that name. If it is gone, an empty one is put in its place."""
    if name not in sys.modules:
        _module_or_stand_in(name.rpartition(".")[0])
        sys.modules[name] = types.ModuleType(name, __doc__)
    return sys.modules[name]


def register_former_names() -> None:
    """Put each class and function under its former names."""
    for path, value in _FORMER_NAMES.items():
        module_name, _, name = f"{__package__}.{path}".rpartition(".")
        setattr(_module_or_stand_in(module_name), name, value)
