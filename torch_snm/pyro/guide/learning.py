"""Moving a model's ``pyro.param`` values toward the maximum of the marginal likelihood."""

import math
from collections.abc import Callable

import pyro
import torch
from pyro.nn import PyroModule
from torch import Tensor
from torch.func import vmap

from torch_snm.distributions.joint import Joint
from torch_snm.families.table import even_draws, map_parameters
from torch_snm.linalg.factors import widen
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.draws import with_live_params
from torch_snm.pyro.model.execution import without_handlers
from torch_snm.runtime import clock
from torch_snm.targets.graph.interceptor import Filling, Interceptor
from torch_snm.targets.pullbacks import quiet_vmap

_STEPS = 40
_SCALED_APART = 8


def trainable(density: ModelDensity) -> list[Tensor]:
    """The unconstrained tensors behind the model's params and its module's weights."""
    store = dict(pyro.get_param_store().named_parameters())
    model = without_handlers(density.model, object)
    leaves = [store[name] for name in density.params if name in store]
    leaves += model.parameters() if isinstance(model, PyroModule) else ()
    return list({id(leaf): leaf for leaf in leaves if leaf.requires_grad}.values())


class Bound:
    """A bound on the log evidence, from importance-weighted draws of ``q`` that shift and stretch.

    Its gradient at the start is that of the log evidence itself. Letting the draws follow the
    params gives it nearly the same curvature too. With the draws held, as in EM, a param that the
    latents can stand in for would crawl.
    """

    def __init__(
        self, density: ModelDensity, leaves: list[Tensor], q: Joint, size: int, seed: int
    ) -> None:
        self.density, self.leaves = with_live_params(density), leaves
        q = map_parameters(q, widen)
        self.centre, self.spread = q.bulk()
        points = even_draws(q, size, seed)
        self.log_q, self.gaps = q.log_prob(points), points - self.centre
        self.sizes = [leaf.numel() for leaf in leaves] + [len(self.centre)] * 2
        self.origin = torch.cat(
            [widen(leaf.detach()).flatten() for leaf in leaves] + [0 * self.centre] * 2
        )
        self.vectorised, self.guarded = True, False
        self.weights: Tensor | None = None

    def _values(self, points: Tensor) -> Tensor:
        def one(theta: Tensor) -> Tensor:
            with Interceptor(
                theta, differentiating=True, guarded=self.guarded, filling=Filling.FACTORIES
            ):
                return self.density(theta)

        if self.vectorised:
            try:
                with quiet_vmap():
                    return vmap(one)(points)
            except (RuntimeError, TypeError):
                self.vectorised = False
        return torch.stack([one(theta) for theta in points])

    def move_to(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Write the params that ``x`` holds. Returns its shift and log stretch."""
        *values, shift, stretch = x.split(self.sizes)
        with torch.no_grad():
            for leaf, value in zip(self.leaves, values, strict=True):
                leaf.copy_(value.view_as(leaf))
        return shift, stretch

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        """The bound and its gradient; −∞ where either is undefined."""
        shift, stretch = (v.detach().requires_grad_() for v in self.move_to(x))
        values = self._values(self.centre + self.spread * shift + stretch.exp() * self.gaps)
        log_weights = values.nan_to_num(-math.inf) - self.log_q + stretch.sum()
        if self.weights is None:
            weights = log_weights.detach().softmax(0)
            even = not weights.square().sum() < 4 / len(weights)  # Too few would count.
            self.weights = torch.full_like(weights, 1 / len(weights)) if even else weights
        counted = self.weights > 0
        bound = self.weights[counted] @ (log_weights - (len(values) * self.weights).log())[counted]
        # The model's own .grad fields are left as they are.
        slopes = torch.autograd.grad(bound, [*self.leaves, shift, stretch], materialize_grads=True)
        gradient = torch.cat([widen(slope).flatten() for slope in slopes])
        if not self.guarded and bound.isfinite() and not gradient.sum().isfinite():
            self.guarded = True
            return self(x)
        return (
            (bound.item(), gradient) if (bound + gradient.sum()).isfinite() else (-math.inf, 0 * x)
        )

    def units(self, gradient: Tensor) -> Tensor:
        """A scale for each entry, from the curvature along each tensor's own gradient."""
        units, count = torch.ones_like(gradient), len(self.leaves)
        ends = [sum(self.sizes[:i]) for i in range(count + 1)]
        ends = ends if count <= _SCALED_APART else [0, ends[-1]]
        for part in map(slice, ends, ends[1:]):
            step = torch.zeros_like(gradient)
            step[part] = 1e-3 * torch.nn.functional.normalize(gradient[part], dim=0)
            curvature = ((gradient - self(self.origin + step)[1]) @ step).abs() / 1e-6
            units[part] = curvature.clamp(min=1).rsqrt()
        return units


def maximise_evidence(bound: Bound, report: Callable[[float], None]) -> tuple[float, Tensor]:
    """Leave the params at the best values that L-BFGS finds.

    Returns at most how many nats their move was worth, and the draws' new centre.
    """
    first, gradient = bound(bound.origin)
    units, best = bound.units(gradient), (first, bound.origin)
    position = torch.zeros_like(units, requires_grad=True)
    search = torch.optim.LBFGS(
        [position],
        max_iter=_STEPS,
        tolerance_grad=3e-2,
        tolerance_change=2e-3,
        line_search_fn="strong_wolfe",
    )

    def loss() -> float:
        nonlocal best
        x = bound.origin + units * position.detach()
        if clock.out_of_time():
            position.grad = torch.zeros_like(x)
            return -best[0]
        value, slope = bound(x) if position.any() else (first, gradient)
        position.grad, best = -units * slope, (value, x) if value > best[0] else best
        report(best[0])
        return -max(value, first - 1e3 * (1 + abs(first)))

    if first > -math.inf:
        search.step(loss)
    shift, _ = bound.move_to(best[1])
    moved = ((best[1] - bound.origin) / units)[: -2 * len(shift)].square().sum().item() / 2
    return min(moved, best[0] - first) if moved else 0.0, bound.centre + bound.spread * shift
