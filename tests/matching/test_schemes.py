import pytest
import torch
from problems import assert_close, random_msn
from scipy import optimize

import torch_snm as snm

SCHEMES = ["mm", "dm", "mmh", "mmc"]
FUNCTIONS = {
    "mm": snm.match_moments,
    "dm": snm.match_derivatives,
    "mmh": snm.match_mean_mode_hessian,
    "mmc": snm.match_mean_mode_covariance,
}


def statistics(scheme, q):
    kappa = ((q.mode - q.loc) * q.skew).sum(-1, keepdim=True)
    outer = q.skew[..., None] * q.skew[..., None, :]
    neg_hessian = q.scale_matrix.inverse() - snm.zeta(2, kappa)[..., None] * outer
    return {
        "mm": (q.mean, q.covariance_matrix, q.third_moments),
        "dm": (q.mode, neg_hessian, snm.zeta(3, kappa) * q.skew**3),
        "mmh": (q.mean, q.mode, neg_hessian),
        "mmc": (q.mean, q.mode, q.covariance_matrix),
    }[scheme]


def too_skewed(scheme, unit=1.0):
    mean, covariance = torch.zeros(2), torch.tensor([[1.0, 0.3], [0.3, 2.0]])
    lean, unit = torch.tensor([1.5, -1.0]), torch.as_tensor(unit).expand(2)
    covariance = covariance * unit * unit[:, None]
    return (
        (mean, covariance, lean * unit**3) if scheme == "mm" else (mean, -lean * unit, covariance)
    )


@pytest.mark.parametrize("p", [1, 2, 7, 40])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_statistics_give_the_parameters_back(scheme, p):
    q = random_msn(p, torch.tensor([0.05, 0.3, 1.0, 4.0, 12.0])[:, None], (5,))
    found, shrinkage = FUNCTIONS[scheme](*statistics(scheme, q))
    for name in ("loc", "skew", "scale_matrix"):
        assert_close(getattr(found, name), getattr(q, name), atol=1e-6)
    assert shrinkage.tolist() == [1] * 5


@pytest.mark.parametrize("scheme", SCHEMES)
def test_zero_skew_is_exactly_gaussian_with_finite_gradients(scheme):
    q = random_msn(3, 0.0)
    inputs = [v.clone().requires_grad_() for v in statistics(scheme, q)]
    found, shrinkage = FUNCTIONS[scheme](*inputs)
    assert not found.skew.any()
    assert torch.equal(found.loc, q.loc)
    assert shrinkage == 1
    assert_close(found.scale_matrix, q.scale_matrix, 1e-12)
    gradients = torch.autograd.grad(found.log_prob(torch.ones(3)), inputs)
    assert all(g.isfinite().all() for g in gradients)


@pytest.mark.parametrize(
    ("scheme", "rule"),
    [(s, None) for s in SCHEMES] + [(s, r) for s in ("mm", "mmc") for r in ("shrink", "weighted")],
)
def test_gradients_agree_with_finite_differences(scheme, rule):
    def function(*inputs):
        found = FUNCTIONS[scheme](*inputs, **({"infeasible": rule} if rule else {})).distribution
        return found.loc, found.skew, found.scale_tril

    inputs = too_skewed(scheme) if rule else statistics(scheme, random_msn(2, 2.0))
    inputs = [v.clone().requires_grad_() for v in inputs]
    tolerances = {"eps": 1e-5, "atol": 1e-3} if rule == "weighted" else {"eps": 1e-8}
    assert torch.autograd.gradcheck(function, inputs, **tolerances)


@pytest.mark.parametrize("offset", [1e-12, 1e-5, 3.0, 30.0, 3000.0])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_mmh_keeps_mean_and_mode_at_any_distance(offset, dtype):
    mean = torch.tensor([offset, 0.0], dtype=dtype)
    q = snm.match_mean_mode_hessian(mean, 0 * mean, torch.eye(2, dtype=dtype)).distribution
    assert q.loc.dtype == dtype
    assert_close(q.mean, mean, atol=1e-6, rtol=1e-5)
    assert_close(q.mode, 0, atol=1e-6 * max(offset, 1))


@pytest.mark.parametrize("scheme", ["mm", "mmc"])
def test_default_shrinkage_keeps_two_moments_and_ignores_units(scheme):
    q, shrinkage = FUNCTIONS[scheme](*too_skewed(scheme))
    assert 0 < shrinkage < 1
    assert_close(q.mean, 0)
    assert_close(q.covariance_matrix, [[1.0, 0.3], [0.3, 2.0]])
    kept = q.third_moments / shrinkage**3 if scheme == "mm" else (q.mean - q.mode) / shrinkage
    assert_close(kept, [1.5, -1.0])
    rescaled = FUNCTIONS[scheme](*too_skewed(scheme, torch.tensor([1e-5, 1e4])))
    assert_close(rescaled.shrinkage, shrinkage)
    assert_close(rescaled.distribution.skewness, q.skewness)


@pytest.mark.parametrize(("scheme", "weight"), [("mm", 2000.0), ("mm", 20.0), ("mmc", 50.0)])
def test_weighted_loss_agrees_with_scipy(scheme, weight):
    mean, second, third = too_skewed(scheme)
    size = (third.abs() ** (1 / 3) if scheme == "mm" else second).norm()

    def loss(a):
        scaled = (mean, second, a**3 * third) if scheme == "mm" else (mean, a * second, third)
        q, shrinkage = FUNCTIONS[scheme](*scaled)
        return float(weight * (1 - a) * size + q.skew.norm()) if shrinkage == 1 else 1e6 * (1 + a)

    best = optimize.minimize_scalar(loss, bounds=(0.2, 1), options={"xatol": 1e-8}).x
    found = FUNCTIONS[scheme](mean, second, third, infeasible="weighted", weight=weight)
    assert_close(found.shrinkage, best, 1e-5)


@pytest.mark.parametrize("scheme", ["mm", "mmc"])
def test_gaussian_fallback_and_raising(scheme):
    q, shrinkage = FUNCTIONS[scheme](*too_skewed(scheme), infeasible="gaussian")
    assert shrinkage == 0
    assert not q.skew.any()
    assert_close(q.scale_matrix, [[1.0, 0.3], [0.3, 2.0]])
    with pytest.raises(ValueError, match="infeasible='shrink'"):
        FUNCTIONS[scheme](*too_skewed(scheme), infeasible="raise")


@pytest.mark.parametrize("scheme", ["mmh", "mmc"])
def test_affine_equivariance(scheme):
    for _ in range(5):
        mean, mode, covariance = torch.randn(3), torch.randn(3), random_msn(3, 0).scale_matrix
        matrix, shift = torch.randn(3, 3) + 2 * torch.eye(3), torch.randn(3)
        moved = matrix @ covariance @ matrix.mT
        if scheme == "mmh":
            covariance, moved = covariance.inverse(), moved.inverse()
        direct = FUNCTIONS[scheme](matrix @ mean + shift, matrix @ mode + shift, moved).distribution
        mapped = FUNCTIONS[scheme](mean, mode, covariance).distribution.affine(matrix, shift)
        assert_close(direct.loc, mapped.loc, 1e-6)
        assert_close(direct.skew, mapped.skew, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mean": [0.0, 0.0, 0.0]}, r"mean \(3,\)"),
        ({"third_moments": [float("nan"), 0.0]}, "third_moments is nan"),
        ({"covariance": [[1.0, 2.0], [2.0, 1.0]]}, "covariance is not positive definite"),
        ({"covariance": [[1.0, 0.0], [0.5, 1.0]]}, "covariance is not symmetric"),
        ({"infeasible": "srink"}, "Did you mean 'shrink'"),
        ({"weight": 3.0}, "weighted"),
    ],
)
def test_bad_input_is_named(changes, message):
    good = {"mean": [0.0, 0.0], "covariance": [[1.0, 0.0], [0.0, 1.0]], "third_moments": [0.1, 0.0]}
    with pytest.raises(ValueError, match=message):
        snm.match_moments(**good | changes)
