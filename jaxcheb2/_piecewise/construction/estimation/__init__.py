"""What a patch's own samples show: the size of its error, and where that comes from.

The error estimate is a posteriori: the largest residual at the validation points, times
a safety factor. The tail of the coefficients is not used for it, as on a kink the tail
can be 100 times too small. The tail only chooses the safety factor, and the way to
split.

| File | Job |
|---|---|
| `patches` | The table of all that is known about each patch |
| `validation_samples` | The record of samples from elsewhere that a patch must match |
| `tails` | The resolution test: how the coefficients decay along each axis |
| `split_hints` | From that, which axis to cut, and what to search for first |
| `estimate` | Sample new boxes, and fill their rows of the table |

The safety factor is in `estimate`, and the choice of axis in `split_hints`.
"""
