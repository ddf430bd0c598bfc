"""`python -m jaxcheb2`: the paper's two examples, beside its published figures.

The paper is E. Scheiber, On the Chebyshev approximation of a function with two
variables.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

import jaxcheb2 as jc

# The paper's figures, by the names under which they are printed.
_PUBLISHED_EXAMPLE_1 = {
    "a[0, 0]": "0.880725579",
    "a[0, 2]": "-0.117388011",
    "a[0, 4]": "0.001873213",
    "a[2, 2]": "-0.114883808",
    "a[2, 4]": "0.002484444",
    "a[4, 4]": "0.000603385",
    "Parseval gap": "3.97247e-10",
    "largest error": "8.2141e-05",
    "integral": "3.784330902",
}
_PUBLISHED_EXAMPLE_2 = {
    "coefficients": "33 x 43",
    "Parseval gap": "0",
    "largest error": "2.98594e-13",
    "integral": "4.590369905",
}


def _computed_figures(f: Callable[..., Array], p: jc.Cheb2) -> dict[str, str]:
    """Every figure that either example publishes, for the series p of f."""
    t = jnp.linspace(0, 1, 50)
    figures = {
        "coefficients": "{} x {}".format(*p.coeffs.shape),
        "Parseval gap": f"{jc.parseval_gap(f, p):.5e}",
        "largest error": f"{abs(p.grid(t, t) - f(t[:, None], t[None])).max():.5e}",
        "integral": f"{p.integral():.12f}",
    }
    for i, j in (0, 0), (0, 2), (0, 4), (2, 2), (2, 4), (4, 4):
        figures[f"a[{i}, {j}]"] = f"{p.coeffs[i, j]:.9f}"
    return figures


def _print_comparison(
    title: str, published: dict[str, str], computed: dict[str, str]
) -> None:
    print(f"\n{title}\n{'':16}{'published':>14}{'computed':>18}")
    for name, figure in published.items():
        print(f"  {name:14}{figure:>14}{computed[name]:>18}")


def main() -> None:
    """Compute both examples in float64, and print them."""
    print(
        "E. Scheiber, On the Chebyshev approximation of a function with two variables."
    )
    print("Errors are the largest on a 50 x 50 grid of [0, 1]^2.")
    first = lambda x, y: jnp.cos(x * y)
    second = lambda x, y: jnp.cos(10 * x * y**2) + jnp.exp(-(x**2))
    with jax.enable_x64():
        _print_comparison(
            "Example 1: cos(xy), truncated to degree (4, 4)",
            published=_PUBLISHED_EXAMPLE_1,
            computed=_computed_figures(first, jc.approximate(first).resize(4)),
        )
        _print_comparison(
            "Example 2: cos(10xy^2) + exp(-x^2)",
            published=_PUBLISHED_EXAMPLE_2,
            computed=_computed_figures(second, jc.approximate(second)),
        )


if __name__ == "__main__":
    main()
