"""Global searches: the minimum of a series, and the zeros of one or two series.

Every search first cuts the square into *cells* about a wavelength wide. On a cell the
series equals, to rounding, one of a fixed low degree, its *local model*. So the work on
a cell does not depend on the degree, and one compiled program serves all series.

In two variables, branch and bound then shrinks or halves *boxes* within the cells, and
discards those whose coefficients show that they hold nothing. Newton's method polishes
what is left. In one variable, bisection on monotone pieces does the whole job. The
searches are not differentiated. Derivatives are attached to their results afterwards.

| File | Job |
|---|---|
| `cells` | Cut the square into cells, bound the series on each, and expand it there |
| `branch_and_bound` | The loop over boxes, which both searches in two variables use |
| `implicit` | Derivatives of a point found, by the implicit function theorem |
| `extrema` | `minimum`, from start to finish |
| `minimum_bounds` | Its bounding step: which part of a box may hold a lower value |
| `noise` | When a value counts as zero, and when a zero counts as isolated |
| `zeros` | `common_zeros`, from start to finish |
| `clusters` | Its bounding step, of interval Newton type, and the merging of boxes |
| `splitting` | Its second search, of the clusters that may hold several zeros or none |
| `gauss_newton` | The best point of such a cluster, even at a tangency |
| `monotone` | Cut a series of one variable into monotone pieces |
| `roots_1d` | `roots`, from those pieces |

The accuracy of a minimum is set in `extrema`. Whether two close zeros are told apart,
and when zeros are refused as not isolated, is set in `noise`. The limits on the work
are in `branch_and_bound`, and those on memory in `cells`. Nothing here raises an error:
the results carry flags, which `_series` turns into errors and warnings.
"""

from .extrema import minimum
from .noise import MAX_UNAMBIGUOUS_WIDTH
from .roots_1d import roots
from .zeros import ZeroSet, common_zeros

__all__ = ["MAX_UNAMBIGUOUS_WIDTH", "ZeroSet", "common_zeros", "minimum", "roots"]
