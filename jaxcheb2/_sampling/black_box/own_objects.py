"""How this package's own classes and functions enter a fingerprint.

A user's function may refer to a series, a report, or `approximate` imported by name.
The general rules of `fingerprint` identify an installed class by its module and its
name, and an installed function by its module and its code, docstring included. By those
rules, moving or editing our code would make users' caches warn of a change that they
never made. So our classes and functions are identified by their names alone.

Commit a59947c and the releases before it did apply the general rules. For their caches
to match, a class that existed then is hashed under the path that it had then:

- After moving or editing a class or a function, or adding one, there is nothing to do.
- After renaming a class in `_RELEASED_CLASS_PATHS`, change its key, and never its path.
- An instance is hashed by its attributes, so those must keep their names and order.

The code of those releases' functions cannot be recovered in that way. So their caches
do warn if f holds one of our functions, other than through the package, as `jc.solve`.
The stored values are still used.
"""

import functools
import sys
import types
from typing import Any

_PACKAGE = "jaxcheb2"

# For each class that a user's function can reach, the path under which it is hashed.
# Test: test_a_released_cache_opens_without_a_warning.
_RELEASED_CLASS_PATHS = {
    "BlackBox": "_sampling.costly.BlackBox",
    "Cheb1": "_series.cheb1.Cheb1",
    "Cheb2": "_series.cheb2.Cheb2",
    "ConvergenceError": "_checks.ConvergenceError",
    "CovarianceFactor": "_fitting.uncertainty.Root",
    "Domain": "_series.domain.Domain",
    "Extremum": "_series.cheb2.Extremum",
    "Extremum1": "_series.cheb1.Extremum1",
    "FitReport": "_fitting.report.FitReport",
    "Jet": "_equations.residual.Jet",
    "Layout": "_piecewise.layout.Layout",
    "Piecewise": "_piecewise.series.Piecewise",
    "PiecewiseReport": "_piecewise.construct.PiecewiseReport",
    "Report": "_adaptive.construct.Report",
    "SizeError": "_checks.SizeError",
    "SolveReport": "_equations.solve.SolveReport",
    "StandardError": "_fitting.uncertainty.StandardError",
    "Tolerance": "_piecewise.tolerance.Tolerance",
    "WholeFitReport": "_fitting.report.WholeFitReport",
}


def is_own_module(name: Any) -> bool:
    """Whether that is the name of this package, or of a module in it."""
    return isinstance(name, str) and name.partition(".")[0] == _PACKAGE


def is_own_function(item: Any) -> bool:
    """Whether it is one of our functions or methods, which its name then identifies.

    A closure does not count, and nor does a wrapper that has copied the name of another
    function. Either may hold the user's objects, so it must be traversed.
    """
    return (
        isinstance(item, types.FunctionType)
        and is_own_module(item.__globals__.get("__name__"))
        and is_own_module(item.__module__)
        and "<" not in item.__qualname__
    )


@functools.cache
def own_module(path: str = "") -> types.ModuleType:
    """Our module at that path, or else an empty one, since only its name is hashed."""
    name = f"{_PACKAGE}.{path}" if path else _PACKAGE
    return sys.modules.get(name) or types.ModuleType(name)


def hashed_path(own_class: type) -> tuple[types.ModuleType, str]:
    """The module and the name by which one of our classes is hashed."""
    path = _RELEASED_CLASS_PATHS.get(own_class.__name__, own_class.__name__)
    module_path, _, name = path.rpartition(".")
    return own_module(module_path), name
