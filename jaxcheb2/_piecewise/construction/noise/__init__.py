"""Tests that tell noise in f, such as its rounding error, from features to resolve.

Splitting does not reduce noise, so a patch that fails by noise must be recognised, or
it would be split without end. All the tests sample f along transects: short straight
runs of 12 points, on which a smooth f is a polynomial of low degree to working
precision. What a least-squares polynomial leaves unexplained is noise. A jump, a cusp
or a fast oscillation leaves a residual too, and each test has its way to exclude them.

| File | Job |
|---|---|
| `transects` | Estimate the standard deviation of noise from one transect |
| `detection` | Test for noise on a patch, or at a point |
| `cancellation` | Test for rounding error that grows towards an edge |

| Test | Question | Caller |
|---|---|---|
| `noise_level_on_patches` | How noisy is a patch all over? | `diagnosis/` |
| `is_noise_at_points` | Does noise explain the error at a point? | `diagnosis/` |
| `is_noise_at_samples` | The same, for a validation sample | `mesh` |
| `cancellation_onset` | How near an edge is f usable? | `validation/`, `diagnosis/` |
| `is_noise_at_all_scales` | Is it noise, or an oscillation? | `cancellation` |

These only measure. `diagnosis/incurable` decides whether a patch is left unsplit.
"""
