"""The multivariate skew-normal (MSN) distribution of Azzalini and Dalla Valle."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torch_snm.distributions.joint import Joint
from torch_snm.distributions.memo import Memo, derived_property, is_plain_call
from torch_snm.distributions.skew_normal import (
    THIRD_MOMENT_FACTOR,
    SkewNormal,
    entropy_deficit,
    mode_offset,
)
from torch_snm.linalg.factors import (
    cholesky,
    diagonal,
    eye_like,
    half_log_det,
    matvec,
    row_norms,
    solve_lower,
    solve_transposed,
    widen,
)
from torch_snm.linalg.rank import has_full_rank
from torch_snm.special.zeta import LOG_SQRT_2PI, SQRT_2_OVER_PI, can_look, log_ndtr

# Up to this many skews, checking a kept noise map costs less than making it again.
_KEPT_SIZE = 256


def _batch_shape(loc: Tensor, skew: Tensor, matrix: Tensor, name: str) -> torch.Size:
    event = loc.shape[-1:]
    if event and skew.shape == loc.shape and matrix.shape == loc.shape + event:
        return loc.shape[:-1]
    if event and skew.shape[-1:] == event and matrix.shape[-2:] == event + event:
        try:
            return torch.broadcast_shapes(loc.shape[:-1], skew.shape[:-1], matrix.shape[:-2])
        except RuntimeError:
            pass
    raise ValueError(
        f"loc, skew and {name} have shapes {tuple(loc.shape)}, {tuple(skew.shape)} and "
        f"{tuple(matrix.shape)}. Pass (..., p), (..., p) and (..., p, p), with leading "
        "dimensions that broadcast."
    )


class MultivariateSkewNormal(Joint):
    """The density 2 φ_p(θ; μ, Σ) Φ(dᵀ(θ − μ)).

    μ and Σ are the mean and covariance only when d = 0: see ``mean`` and ``covariance_matrix``.

    Args:
        loc: μ, ``(..., p)``.
        skew: d, ``(..., p)``, in inverse units of θ.
        scale_matrix: Σ, ``(..., p, p)``. Give this or ``scale_tril``.
        scale_tril: the lower Cholesky factor of Σ, ``(..., p, p)``.
    """

    arg_constraints: ClassVar[dict] = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "skew": constraints.real_vector,
        "scale_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }

    def __init__(
        self,
        loc: Tensor,
        skew: Tensor,
        scale_matrix: Tensor | None = None,
        scale_tril: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        name = "scale_matrix" if scale_tril is None else "scale_tril"
        matrix = scale_matrix if scale_tril is None else scale_tril
        if matrix is None or (scale_matrix is not None and scale_tril is not None):
            raise ValueError("Pass exactly one of scale_matrix and scale_tril.")
        batch_shape = _batch_shape(loc, skew, matrix, name)
        self._store(batch_shape, loc, skew, {name: matrix})
        super().__init__(batch_shape, loc.shape[-1:], validate_args=validate_args)
        checked = self._validate_args and scale_tril is None
        if checked and not has_full_rank(matrix, matrix.dtype).all():
            raise ValueError(
                "scale_matrix is singular to the precision of its dtype. Drop any coordinate that "
                "the others determine, or pass scale_tril."
            )
        # Kept unexpanded, so that shared parameters are worked on once.
        self._skew = skew
        if scale_tril is None:
            self._matrix, self._factor = matrix, Memo[Tensor]()
            self._factor.keep([matrix], torch.linalg.cholesky(matrix))
        else:
            self._tril = matrix  # type: ignore[method-assign]

    def _store(self, batch_shape: torch.Size, loc: Tensor, skew: Tensor, matrices: dict) -> None:
        shape = batch_shape + loc.shape[-1:]
        self.loc = loc if loc.shape == shape else loc.expand(shape)
        self.skew = skew if skew.shape == shape else skew.expand(shape)
        for name, matrix in matrices.items():
            setattr(self, name, matrix.expand(shape + shape[-1:]))

    def expand(self, batch_shape: Any, _instance: Any = None) -> "MultivariateSkewNormal":
        new = self._get_checked_instance(MultivariateSkewNormal, _instance)
        batch_shape = torch.Size(batch_shape)
        known = {k: v for k, v in vars(self).items() if k in ("scale_matrix", "scale_tril")}
        new._store(batch_shape, self.loc, self.skew, known)
        shared = ("_skew", "_tril", "_matrix", "_factor")
        vars(new).update({k: v for k, v in vars(self).items() if k in shared})
        Distribution.__init__(new, batch_shape, self.event_shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    @staticmethod
    def infer_shapes(
        loc: tuple, skew: tuple, scale_matrix: tuple | None = None, scale_tril: tuple | None = None
    ) -> tuple[torch.Size, tuple]:
        """The batch and event shapes that parameters of these shapes would give."""
        matrix = scale_matrix or scale_tril or ()
        return torch.broadcast_shapes(loc[:-1], skew[:-1], matrix[:-2]), loc[-1:]

    @classmethod
    def from_azzalini(cls, xi: Tensor, omega: Tensor, alpha: Tensor) -> "MultivariateSkewNormal":
        """Build from Azzalini's ξ ``(..., p)``, Ω ``(..., p, p)`` and α ``(..., p)``."""
        return cls(xi, alpha / diagonal(omega).sqrt(), scale_matrix=omega)

    def to_azzalini(self) -> tuple[Tensor, Tensor, Tensor]:
        """Azzalini's ξ ``(..., p)``, Ω ``(..., p, p)`` and α ``(..., p)``."""
        return self.loc, self.scale_matrix, self.skew * row_norms(self._tril)

    @derived_property
    def _tril(self) -> Tensor:
        """The factor of ``scale_matrix``, unless ``scale_tril`` was given in its place."""
        with torch.enable_grad():
            return self._factor.get([self._matrix], lambda: torch.linalg.cholesky(self._matrix))

    @derived_property
    def scale_tril(self) -> Tensor:
        return self._tril.expand(self.loc.shape + self.event_shape)

    @derived_property
    def scale_matrix(self) -> Tensor:
        return (self._tril @ self._tril.mT).expand(self.loc.shape + self.event_shape)

    @property
    def _slant(self) -> Tensor:
        """u = Lᵀd, the skew in coordinates where Σ is the identity."""
        return matvec(self._tril.mT, self.skew)

    @property
    def _delta(self) -> Tensor:
        u = self._slant
        return matvec(self._tril, u * torch.rsqrt(1 + u.square().sum(-1, keepdim=True)))

    @property
    def mean(self) -> Tensor:
        return self.loc + SQRT_2_OVER_PI * self._delta

    @property
    def variance(self) -> Tensor:
        return self._tril.square().sum(-1) - 2 / math.pi * self._delta.square()

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariance ``(..., p, p)``, which is not Σ unless the skew is zero."""
        delta = self._delta
        return self._tril @ self._tril.mT - 2 / math.pi * delta.unsqueeze(-1) * delta.unsqueeze(-2)

    @property
    def _covariance_factor(self) -> Tensor:
        """Its lower factor, found without squaring the condition number."""
        u = self._slant
        shrink = 2 / math.pi / (1 + u.square().sum(-1, keepdim=True))
        return self._tril @ cholesky(eye_like(u) - (shrink * u).unsqueeze(-1) * u.unsqueeze(-2))[0]

    @property
    def third_moments(self) -> Tensor:
        """The third central moment of each coordinate, ``(..., p)``."""
        return THIRD_MOMENT_FACTOR * self._delta**3

    @property
    def skewness(self) -> Tensor:
        """The standardised third moment of each coordinate, ``(..., p)``."""
        return THIRD_MOMENT_FACTOR * (self._delta / self.stddev) ** 3

    @property
    def mode(self) -> Tensor:
        u = self._slant
        return self.loc + matvec(self._tril, u * mode_offset(u.square().sum(-1, keepdim=True)))

    def entropy(self) -> Tensor:
        gaussian = self.event_shape[0] * (0.5 + LOG_SQRT_2PI) + half_log_det(self._tril)
        return gaussian - entropy_deficit(self._slant.square().sum(-1))

    def _noise_map(self) -> Tensor:
        """``(..., p, p + 1)``: takes p standard normals and one half-normal to θ − μ."""
        tril, skew = self._tril, self._skew
        u = skew.unsqueeze(-2) @ tril
        r = (1 + u @ u.mT).sqrt()
        delta = tril @ u.mT / r
        return torch.cat([torch.addcmul(tril, delta, u / (r + 1), value=-1), delta], -1)

    @functools.cached_property
    def _last_noise_map(self) -> Memo[Tensor]:
        return Memo()

    def _kept_noise_map(self) -> Tensor:
        """The same, kept between calls: for a few draws, making it is most of the work."""
        tril, skew = self._tril, self._skew
        if tril.requires_grad or skew.requires_grad or not (can_look(tril) and is_plain_call()):
            return self._noise_map()
        return self._last_noise_map.get([tril, skew], self._noise_map)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, self.event_shape[0] + 1)
        noise = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        return self._from_noise(noise, keep=self.skew.numel() <= _KEPT_SIZE)

    def _from_noise(self, noise: Tensor, keep: bool = False) -> Tensor:
        """Draws from standard normal ``noise`` ``(..., p + 1)``, which this overwrites."""
        noise.select(-1, -1).abs_()
        return self.loc + matvec(self._kept_noise_map() if keep else self._noise_map(), noise)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        centred = value - self.loc
        z = solve_lower(self._tril, centred)
        normaliser = half_log_det(self._tril) + (self.event_shape[0] * LOG_SQRT_2PI - math.log(2))
        tilt = log_ndtr(_dot(centred, self.skew))
        return torch.add(tilt, torch.linalg.vecdot(z, z), alpha=-0.5) - normaliser

    def marginals(self) -> SkewNormal:
        """The p margins, as one ``SkewNormal`` with batch shape ``(..., p)``."""
        u, scale = self._slant.unsqueeze(-2), row_norms(self._tril)
        axes = self._tril / scale.unsqueeze(-1)
        along = (axes * u).sum(-1, keepdim=True)
        # Subtracting vectors, not squared lengths, survives very large slants.
        slant = along.squeeze(-1) * torch.rsqrt(1 + (u - along * axes).square().sum(-1))
        return SkewNormal(self.loc, scale, slant, validate_args=self._validate_args)

    def marginal(self, indices: Sequence[int] | Tensor) -> "MultivariateSkewNormal":
        """The joint distribution of the m distinct coordinates ``indices``, with event ``(m,)``."""
        return self.affine(eye_like(self.loc)[torch.as_tensor(indices, device=self.loc.device)])

    def affine(self, matrix: Tensor, shift: Tensor | float = 0.0) -> "MultivariateSkewNormal":
        """The distribution of Aθ + b, for A ``(..., m, p)`` of rank m and b ``(..., m)``."""
        if matrix.dim() < 2 or matrix.shape[-1:] != self.event_shape:
            raise ValueError(
                f"matrix has shape {tuple(matrix.shape)}; pass (..., m, {self.event_shape[0]})."
            )
        factor = matrix @ self._tril
        wide = widen(factor)
        gram = wide @ wide.mT
        if self._validate_args and not has_full_rank(gram, factor.dtype).all():
            raise ValueError("matrix has dependent rows, so the image has no density. Drop them.")
        tril = cholesky(gram)[0].to(factor.dtype)
        axes, u = torch.linalg.solve_triangular(tril, factor, upper=False), self._slant
        along = matvec(axes, u)
        lost = (u - matvec(axes.mT, along)).square().sum(-1, keepdim=True)
        return MultivariateSkewNormal(
            matvec(matrix, self.loc) + shift,
            solve_transposed(tril, along * torch.rsqrt(1 + lost)),
            scale_tril=tril,
            validate_args=self._validate_args,
        )


def _dot(samples: Tensor, vector: Tensor) -> Tensor:
    if vector.dim() == 1 and samples.dtype == vector.dtype:
        return samples @ vector
    return (samples * vector).sum(-1)
