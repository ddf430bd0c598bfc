"""Run the sections named, or all, and print Markdown tables."""

import os
import platform
import sys

import jax

from . import (
    calibration,
    construction,
    costly,
    equations,
    evaluation,
    exploring,
    fitting,
    kernels,
    noisy,
    patches,
    search,
)

SECTIONS = {
    "calibration": calibration.reliability,
    "exploring": exploring.exploring,
    "peers": evaluation.peers,
    "latency": evaluation.latency,
    "spline": evaluation.spline,
    "kernels": kernels.choice,
    "gradients": kernels.gradients,
    "scaling": kernels.scaling,
    "construction": construction.repeated,
    "compilation": construction.compilation,
    "quadrature": construction.quadrature,
    "search": search.extrema_and_zeros,
    "patches": patches.beside_peers,
    "patch-costs": patches.costs,
    "fitting": fitting.least_squares,
    "costly": costly.samples_and_workers,
    "noisy": noisy.beside_peers,
    "noisy-trust": noisy.bands_and_outliers,
    "noisy-costs": noisy.costs,
    "equations": equations.costs,
    "equation-peers": equations.beside_peers,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose from {list(SECTIONS)}.")
    jax.config.update("jax_enable_x64", True)
    print(
        f"JAX {jax.__version__} on {jax.default_backend()},",
        f"{os.cpu_count()} {platform.machine()} cores",
    )
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n## {name}", flush=True)
        SECTIONS[name]()
