"""A training loop for a series, or for any equinox model that holds some.

The loss is minimised by an optax optimiser, L-BFGS by default, with all the steps in
one compiled loop.

| File | Job |
|---|---|
| `train` | The public function: its checks, its warnings and its progress bar |
| `descent` | The loop, when it stops, and whether L-BFGS has converged |
| `optimizers` | One step of any optax optimiser, and the default one |

To support an optimiser with special needs, change `optimizers`. The thresholds of the
warning that training has not converged are in `descent`.
"""

from .train import train

__all__ = ["train"]
