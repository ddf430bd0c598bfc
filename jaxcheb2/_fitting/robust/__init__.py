"""`robust=True`: find the outliers of one output, and fit the rest in the usual way.

`search` judges each point, with `rounding` for values that are whole numbers or the
like. `clumps` looks at where the outliers lie, and `fit` puts those together.
"""

from .fit import fit_robustly

__all__ = ["fit_robustly"]
