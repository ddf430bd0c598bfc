import jax.numpy as jnp
import pytest
import scipy.fft

from jaxcheb2._kernels import transform
from tests.helpers import close

pytestmark = pytest.mark.default_compiler


@pytest.mark.parametrize("shape", [(2, 14), (2, 70, 41)])
@pytest.mark.parametrize("kind", [1, 1 + 2j])
def test_both_forms_of_the_fft_are_scipys_dct(dtype, rng, shape, kind):
    values = rng.normal(size=shape) + (kind - 1) * rng.normal(size=shape)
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


def test_fast_size_is_the_next_smooth_number():
    for size in [*range(1, 80), 651, 1041, 4097]:
        fast = transform.fast_size(size)
        assert size <= fast <= 1.15 * size + 1
        assert 30**20 % fast == 0
