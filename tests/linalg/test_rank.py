import pytest
import torch
from problems import assert_close, random_msn

import torch_snm as snm


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_singular_matrices_are_refused_however_they_round(dtype):
    zero = torch.zeros(4, dtype=dtype)
    for _ in range(100):
        root = torch.randn(4, 3) * 10 ** (3 * torch.randn(4, 1)).clamp(-6, 6)
        matrix = (root @ root.mT).to(dtype)
        with pytest.raises(ValueError, match="positive definite"):
            snm.match_moments(zero, matrix, zero)
        with pytest.raises(ValueError, match="positive definite"):
            snm.match_derivatives(zero, matrix, zero)
        with pytest.raises(ValueError, match="scale_matrix"):
            snm.MultivariateSkewNormal(zero, zero, matrix)
        q = random_msn(4, 2.0)
        q = snm.MultivariateSkewNormal(zero, zero, scale_tril=q.scale_tril.to(dtype))
        with pytest.raises(ValueError, match="dependent rows"):
            q.affine((root @ torch.randn(3, 4)).to(dtype))


def test_units_do_not_make_a_matrix_singular():
    units = torch.tensor([1e-9, 1.0, 1e9])
    q = random_msn(3, 2.0)
    assert_close(q.affine(units.diag()).stddev / units, q.stddev, 1e-9)
