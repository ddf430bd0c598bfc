"""The Chebyshev transform against SciPy's DCT, and the choice of FFT lengths."""

import jax.numpy as jnp
import pytest
import scipy.fft

from jaxcheb2._kernels import transform
from tests.helpers import close

pytestmark = pytest.mark.default_compiler


@pytest.mark.parametrize("shape", [(2, 14), (2, 70, 41)])
@pytest.mark.parametrize("imaginary_factor", [0, 2j])
def test_fft2_and_the_real_fft_match_scipys_dct(dtype, rng, shape, imaginary_factor):
    values = rng.normal(size=shape) + imaginary_factor * rng.normal(size=shape)
    expected = scipy.fft.dctn(values[..., ::-1, ::-1], 1, axes=(-2, -1))
    expected /= (shape[-2] - 1) * (shape[-1] - 1)
    expected[..., [0, -1], :] /= 2
    expected[..., [0, -1]] /= 2
    coeffs = transform.to_coeffs(jnp.asarray(values))
    close(coeffs, expected, 8)
    by_axes = transform.coeffs_along(
        transform.coeffs_along(jnp.asarray(values), -1), -2
    )
    close(by_axes, coeffs, 8)


def test_next_fast_size_is_close_and_has_no_prime_factor_above_five():
    for size in [*range(1, 80), 651, 1041, 4097]:
        fast = transform.next_fast_size(size)
        assert size <= fast <= 1.15 * size + 1
        assert 30**20 % fast == 0
