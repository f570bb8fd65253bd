"""The quantities that a verdict looks at, beyond the coordinates themselves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.estimators.batches import Record, positions
from torch_snm.estimators.sampling.moments import Moments
from torch_snm.linalg.factors import diagonal
from torch_snm.special.quadrature import constant
from torch_snm.special.zeta import ndtr
from torch_snm.targets.description import PROBABILITY_RESOLUTION, Description
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.graph.interceptor import Interceptor
from torch_snm.targets.graph.picking import recorded
from torch_snm.targets.protocol import Target
from torch_snm.targets.pullbacks import quiet_vmap

# Rows of a regression, by the rank of their linear predictor.
_RANKS = {
    "lowest": 0.0,
    "lower quartile's": 0.25,
    "median": 0.5,
    "upper quartile's": 0.75,
    "highest": 1.0,
}
_ENDS = "lowest", "highest"
_AXES = {
    "thinnest": 0,
    "second thinnest": 1,
    "third thinnest": 2,
    "second widest": -2,
    "widest": -1,
}
_LOG_DENSITY = "the log density"
UNRESOLVED = 1e30
# Recording what a model reports costs about this many runs of it, or so large a temporary.
_FEW_RUNS, _FEW_ELEMENTS = 3, 1 << 18

_MEANS: dict[str, Callable] = {"probit": ndtr, "logit": torch.sigmoid, "poisson": torch.exp}


def _axes(p: int) -> dict[str, int]:
    return (
        {}
        if p == 1
        else {name: i for name, i in _AXES.items() if -(p // 2) <= i < p - min(2, p // 2)}
    )


def quantity_names(target: Target, description: Description, p: int) -> tuple[str, ...]:
    """In the order of :class:`Quantities`."""
    if isinstance(target, GLMTarget):
        mean = "rate" if target.likelihood == "poisson" else "probability"
        return (
            *(f"the {rank} linear predictor" for rank in _RANKS),
            *(f"the {end} {mean}" for end in _ENDS),
        )
    reported = description.reported
    if reported is not None and reported.covers_the_data:
        return reported.names
    axes = tuple(f"the {name} direction" for name in _axes(p))
    return (*axes, _LOG_DENSITY) if reported is None else (*axes, *reported.names)


def principal_axes(moments: Moments) -> Tensor:
    """Rows ``(B, m, p)`` along the thin and wide axes of the correlation matrix."""
    unit = diagonal(moments.covariance).rsqrt().nan_to_num(0, 0).unsqueeze(-1)
    _, vectors = torch.linalg.eigh((moments.covariance * unit * unit.mT).nan_to_num(0, 0, 0))
    vectors = vectors * vectors.sum(1, keepdim=True).sign()
    return (vectors * unit).mT[:, list(_axes(unit.shape[1]).values())]


def _regression_rows(given: GLMTarget, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The chosen rows ``(B, m, p)`` and offsets ``(B, m)`` of a regression as the user gave it."""
    data = {
        name: value.to(mean)
        for name, value in given.data.items()
        if name in ("X", "offset", "weights")
    }
    X, slopes = data["X"].expand(len(mean), -1, -1), mean[:, given.intercept :]
    offset = data.get("offset", mean.new_zeros(())).expand(X.shape[:2])
    eta = (slopes.unsqueeze(1) @ X.mT).squeeze(1) + offset
    real = eta.isfinite() & (data["weights"] > 0 if "weights" in data else True)
    ranks = (
        (real.sum(-1, keepdim=True) - 1).clamp(min=0) * constant(list(_RANKS.values()), mean)
    ).long()
    chosen = eta.where(real, torch.inf).argsort(stable=True).gather(1, ranks)
    rows = torch.nn.functional.pad(
        X.take_along_dim(chosen.unsqueeze(-1), 1), (int(given.intercept), 0), value=1.0
    )
    return rows, offset.gather(1, chosen)


@quiet_vmap()
def _fill(
    values: Tensor, function: Callable, points: Tensor, data: list[Tensor], target: FunctionTarget
) -> Tensor:
    """``values`` ``(B, N, m)``, set to ``function(theta, *data)`` at ``points`` ``(B, N, p)``.

    It is run as the target's own code is.
    """

    def one(theta: Tensor, *tensors: Tensor) -> Tensor:
        with Interceptor(theta, filling=target.filling):
            return function(theta, *tensors)

    if not target.vectorised:
        data = [tensor.expand(len(points), *tensor.shape[1:]) for tensor in data]
        for out, problem, *own in zip(values, points, *data, strict=True):
            out.copy_(torch.stack([one(point, *own) for point in problem]))
        return values
    dims, first = [None if len(tensor) == 1 else 0 for tensor in data], [v[0] for v in data]
    run: Callable = one
    blocks = target.untraced().blocks
    largest = points.shape[:2].numel() * max(target.graph.sizes, default=1) if target.graph else 0
    if largest and (len(blocks(points)) > _FEW_RUNS or (points.is_cpu and largest > _FEW_ELEMENTS)):
        own = [dim is not None for dim in dims]
        if (record := recorded(function, points[0, 0], first, own)) is not None:
            run, blocks = record, target.blocks
    data = [tensor[0] if len(tensor) == 1 else tensor for tensor in data]
    over_points = vmap(run, (0, *(None for _ in data)))
    # Small results kept between large temporaries would fragment the heap.
    for part, out in zip(blocks(points), blocks(values), strict=True):
        if len(points) == 1:
            out[0] = over_points(part[0], *data)
        else:
            out.copy_(vmap(over_points, (0, *dims))(part, *data))
    return values


def with_picks(description: Description, target: Target, start: Tensor) -> Description:
    """With the entries to watch in each problem that has a density at its ``start`` ``(B, p)``."""
    if (reported := description.reported) is None or not reported.picked:
        return description
    assert isinstance(target, FunctionTarget)
    picks = start.new_zeros(len(start), 1, reported.picked, dtype=torch.long)
    if len(index := positions(target.value(start.unsqueeze(1))[:, 0].isfinite())):
        some, origin = target.take(index), torch.zeros_like(start[index, None])
        picks[index] = _fill(picks[index], reported.pick, origin, [*some.data.values()], some)
    return replace(description, picks=picks[:, 0])


@dataclass
class Quantities(Record):
    """Linear ones, then those of a regression, a described model or a plain density."""

    rows: Tensor
    offsets: Tensor
    target: Target | None = None
    description: Description | None = None

    @classmethod
    def of(
        cls, given: Target, target: Target, description: Description, moments: Moments
    ) -> "Quantities":
        """For a ``target`` as it was ``given`` and as it is prepared."""
        if isinstance(given, GLMTarget):
            return cls(*_regression_rows(given, moments.mean), target, description)
        covered = description.reported is not None and description.reported.covers_the_data
        rows = moments.mean.unsqueeze(1)[:, :0] if covered else principal_axes(moments)
        return cls(rows, rows.new_zeros(rows.shape[:2]), target, description)

    @property
    def has_log_density(self) -> bool:
        """Whether the last quantity is the log density, for want of any that is reported."""
        described = self.description is not None and self.description.reported is not None
        return not (self.target is None or isinstance(self.target, GLMTarget) or described)

    def others(self, points: Tensor, log_density: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The quantities ``(B, N, m)``, and all the resolutions ``(p + m,)``."""
        # Each quantity's values lie together in memory, as comparisons want them.
        parts, resolution = [torch.baddbmm(self.offsets.unsqueeze(-1), self.rows, points.mT)], []
        if isinstance(self.target, GLMTarget):
            parts.append(_MEANS[self.target.likelihood](parts[0][:, :: len(_RANKS) - 1]))
            resolution = [PROBABILITY_RESOLUTION] * len(_ENDS)
        elif self.description is not None and self.description.reported is not None:
            assert isinstance(self.target, FunctionTarget)
            reported, picks = self.description.reported, self.description.picks
            data = [points.new_empty(1, 0) if picks is None else picks, *self.target.data.values()]
            values = points.new_empty(*points.shape[:2], len(reported.names))
            parts.append(_fill(values, reported.values, points, data, self.target).mT)
            resolution = list(reported.resolution)
        elif self.target is not None:
            level = self.target.value(points) if log_density is None else log_density
            parts.append(level.nan_to_num(-1e30, 1e30, -1e30).unsqueeze(1))
            resolution = [UNRESOLVED]  # Nobody reports its sd or its tails.
        values = torch.cat(parts, 1).mT
        exact = [0.0] * (points.shape[-1] + values.shape[-1] - len(resolution))
        return values, constant(exact + resolution, values)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates and quantities ``(B, N, p + m)``, and the resolution of each."""
        values, resolution = self.others(points)
        return torch.cat([points.mT, values.mT], 1).mT, resolution
