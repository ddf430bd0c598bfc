"""The right-hand column of the Chebfun2 table, against closed forms."""

import re
from pathlib import Path

import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import close

matplotlib.use("agg")
PAGE = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text("utf-8")
ROWS = re.findall(r"^\| .* \| (.*) \|$", PAGE.split("## Chebfun2")[1], re.MULTILINE)
CALLS = re.findall(r"`(.*?)`", " ".join(ROWS))

X, Y = 0.3, 0.6
P, Q, F = X * Y**2, 3 + X + Y, 2 * (X * X + Y * Y - 8)
# For a series, its value at (X, Y), or for one of one variable at X.
EXPECTED = {
    "jc.approximate(f, ((a, b), (c, d)))": F,
    "jc.from_values(A.T)": X,
    "jc.Cheb2(C.T)": X,
    "p.coeffs.T": [[0, 0.5], [0, 0], [0, 0.5]],
    "p(x, y)": P,
    "p.along(x=0.3)": 0.3 * X**2,
    "p.diff(y=k)": 2 * X,
    "p.diff(x=k)": 0,
    "p.gradient()": [Y**2, 2 * X * Y],
    "p.laplacian()": 2 * X,
    "jc.divergence(v)": 2,
    "jc.curl(v)": 1,
    "p.integral()": 0,
    "p.mean()": 0,
    "p.norm()": np.sqrt(4 / 15),
    'p.integral_over("y")': 2 * X / 3,
    'p.integral_over("x")': 0,
    "p.antiderivative(y=1)": X * (Y**3 + 1) / 3,
    "p.antiderivative(x=1, y=1)": (X**2 - 1) * (Y**3 + 1) / 6,
    "p * q": P * Q,
    "p / q": P / Q,
    "p**k": P**2,
    "jc.compose(jnp.exp, p)": np.exp(P),
    "p.real": P,
    "p.imag": 0,
    "p.conj()": P,
    "p.T": Y * X**2,
    "jc.stack([p, q])": [P, Q],
    "p.restrict(((a, b), (c, d)))": P,
    "p.minimum()": -1,
    "p.maximum()": 1,
    "jc.common_zeros(*v)": [[0.5, -0.5]],
    "p.trim()": P,
    "jc.solve(lambda x, y, u: u.xx + u.yy - f(x, y), f.domain)": (X * X - 4)
    * (Y * Y - 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_call(call):
    names = {
        "p": jc.Cheb2([[0, 0, 0], [0.5, 0, 0.5]]),
        "q": jc.Cheb2([[3, 1], [1, 0]]),
        "v": jc.Cheb2([[[-0.5, 0], [1, 0]], [[0, 1], [1, 0]]]),
        "f": jc.Cheb2([[-8, 0, 4], [0, 0, 0], [4, 0, 0]], ((-2, 2), (-2, 2))),
        "A": np.array([[-1, 1], [-1, 1]]),
        "C": np.array([[0, 1]]),
    }
    numbers = dict(zip("abcdkxy", (0, 0.5, 0.25, 1, 2, X, Y), strict=True))
    result = eval(call, {"jc": jc, "jnp": jnp} | names | numbers)
    if call.startswith("jc.plot"):
        assert result.has_data()
        plt.close("all")
        return
    if isinstance(result, jc.Cheb1 | jc.Cheb2):
        result = result(X) if isinstance(result, jc.Cheb1) else result(X, Y)
    result = result.value if isinstance(result, jc.Extremum) else result
    close(result, EXPECTED[call], 100, scale=1)
