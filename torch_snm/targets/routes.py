"""How a user's log density is run.

It is traced once, and its graph is replayed; one that cannot be traced runs as it is.
``torch.func.vmap`` batches it over problems and points, or else a loop does.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Collection
from typing import Self

import torch
from torch import Tensor
from torch.func import vmap

from torch_snm.runtime import clock
from torch_snm.runtime.executors import spans
from torch_snm.targets import differences
from torch_snm.targets.graph.graph import Graph, Untraceable
from torch_snm.targets.graph.interceptor import Filling, Interceptor
from torch_snm.targets.graph.tracer import Tracer
from torch_snm.targets.protocol import Target
from torch_snm.targets.pullbacks import autograd_vjp, quiet_vmap, transform_vjp

# What a density raises at a point outside its domain.
_UNDEFINED = (ValueError, ArithmeticError, torch.linalg.LinAlgError)
# What a transform raises at an operation that it cannot take.
UNSUPPORTED = (RuntimeError, TypeError)
# A density that computes this many tensors repays its graph within a mode search.
_LONG = 100
# A graph is planned for by its own size if its tensors are this many times smaller than the code's.
_LEANER = 4
# A difference between graph and model that no weight would feel: in nats, and as a share of how far
# the point lies below the others, since rounding grows in the tails.
_NEGLIGIBLE = 1e-4
# How many times further from their centre the last of the draws that compare them are taken.
_REACH = 4
# A relative step that leaves a kink, and that rounding does not undo.
_BESIDE = 1e-9
# Elements of one temporary that stay in a CPU's cache.
_CACHED = 3 << 18
_DISAGREES = "its record and its code give different values"


class ModelError(ValueError):
    """The density is unusable as a whole, not just undefined at one point."""


class RoutedTarget(Target):
    """``log_density(theta, *args)``, where tensors in ``args`` have a leading problem dimension.

    With ``few_runs``, only a long density is replayed, since checking a graph takes runs too.
    """

    def __init__(
        self, log_density: Callable[..., Tensor], args: tuple, few_runs: bool = False
    ) -> None:
        self.log_density, self.few_runs = log_density, few_runs
        self.constants = [None if isinstance(arg, Tensor) else arg for arg in args]
        self.graph: Graph | None = None
        self.declined: str | None = None
        """Why there is no graph, if there can be none."""
        self.vectorised, self.filling = True, Filling.NONE
        """How the density's own code runs: under vmap or not, and with batched new tensors."""
        self.vjp = transform_vjp
        self.elements = 0
        """The elements that one run computes from θ."""
        self._origin: Tensor | None = None
        self._has_kinks, self.may_level_off, self._width_of_code = True, True, 1
        self._guarded = False
        super().__init__({str(i): a for i, a in enumerate(args) if isinstance(a, Tensor)}, width=1)

    @property
    def cost(self) -> int:
        return max(self.width, self.elements)

    def _run(self, mode: Interceptor, theta: Tensor, tensors: Collection[Tensor]) -> Tensor:
        """What the density's own code returns for one problem's ``tensors``."""
        args = list(self.constants)
        for position, tensor in zip(self.data, tensors, strict=True):
            args[int(position)] = tensor
        with mode:
            value = self.log_density(theta, *args)
            if isinstance(value, float) and not math.isfinite(value):
                value = theta.new_full((), value)
            if isinstance(value, Tensor) and value.numel() == 1:
                return (value.reshape(()) if value.dim() else value).to(theta.device, theta.dtype)
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
        raise ModelError(
            f"log_density returned {found}. Return one scalar tensor, computed from theta "
            "with torch operations; sum over observations."
        )

    def _one(self, differentiating: bool) -> Callable[..., Tensor]:
        def one(theta: Tensor, *tensors: Tensor) -> Tensor:
            clock.heartbeat()
            if self.graph is not None and self.graph.serves(theta):
                return self.graph(theta, dict(zip(self.data, tensors, strict=True)), self._guarded)
            mode = Interceptor(
                theta,
                differentiating=differentiating,
                guarded=self._guarded,
                filling=self.filling,
            )
            value = self._run(mode, theta.clone(), tensors)  # It may write to its argument.
            return value.where(mode.valid(), -math.inf) if mode.checks else value

        return one

    def _vmapped(self, theta: Tensor) -> Tensor:
        one = self._one(theta.requires_grad)
        shared = [len(tensor) == 1 for tensor in self.data.values()]
        tensors = [t[0] if s else t for t, s in zip(self.data.values(), shared, strict=True)]
        if theta.shape[:2] == (1, 1):  # A step of a single fit, where vmap would only add overhead.
            return one(theta.reshape(-1), *tensors).view(1, 1)
        over_points = vmap(one, (0, *(None for _ in shared)))
        if all(shared):
            return over_points(theta.flatten(0, 1), *tensors).reshape(theta.shape[:2])
        dims = (0, *(None if s else 0 for s in shared))
        if theta.shape[1] == 1:
            return vmap(one, dims)(theta.squeeze(1), *tensors).unsqueeze(1)
        return vmap(over_points, dims)(theta, *tensors)

    def _looped(self, theta: Tensor) -> Tensor:
        one, values = self._one(theta.requires_grad), []
        for problem, points in enumerate(theta):
            tensors = [t[min(problem, len(t) - 1)] for t in self.data.values()]
            for point in points:
                try:
                    values.append(one(point, *tensors))
                except ModelError:
                    raise
                except _UNDEFINED:
                    values.append(point.new_full((), math.nan))
        return torch.stack(values).reshape(theta.shape[:2])

    def _evaluate(self, theta: Tensor) -> Tensor:
        if self.vectorised:
            # One singular matrix fails the whole batch; the loop isolates it.
            with contextlib.suppress(torch.linalg.LinAlgError):
                return self._vmapped(theta)
        return self._looped(theta)

    def _own_data(self) -> list[str]:
        return [name for name, tensor in self.data.items() if len(tensor) > 1]

    def _first(self, theta: Tensor) -> Self:
        """The first problem, for points like ``theta``."""
        return Target.prepared(self.take(slice(1)), theta)

    @torch.inference_mode(False)
    @torch.enable_grad()
    def _trace(self, theta: Tensor, inputs: Collection[str]) -> tuple[Graph | str, list[int]]:
        """The first problem's graph or why it has none, and the sizes of its tensors."""
        theta = theta.detach().clone()
        tensors = {name: tensor[0] for name, tensor in self._first(theta).data.items()}
        tracer = Tracer(theta, {name: tensors[name] for name in inputs})
        try:
            return tracer.graph(self._run(tracer, theta, tensors.values())), tracer.sizes
        except Untraceable as error:
            return str(error), tracer.sizes
        except UNSUPPORTED as error:
            self._run(Interceptor(theta), theta, tensors.values())  # Its own errors come up again.
            return f"recording it fails: {error}", tracer.sizes

    @torch.no_grad()
    def _choose_batching(self, points: Tensor) -> tuple[Tensor | None, str | None]:
        """Find how vmap can run the density's own code, at ``points`` ``(1, K, p)``.

        Returns the first problem's values, or else why vmap fails.
        """
        first, own, reason = self._first(points), self._own_data(), None
        # A branch on the data passes for one problem, and fails once each has its own.
        pair = copy.copy(first)
        pair.data = {k: v.expand(2, *v.shape[1:]) if k in own else v for k, v in first.data.items()}
        for trial in (pair, first) if own else (first,):
            for trial.filling in Filling:
                try:
                    values = trial._vmapped(points.expand(1 + (trial is pair), -1, -1))[:1]
                except torch.linalg.LinAlgError:
                    return None, None
                except UNSUPPORTED as error:
                    reason = reason or str(error).split(". ")[0]
                    continue
                self.filling = trial.filling
                self.vectorised = self.batchable = trial is pair or not own
                return values, None
            reason = None if trial is pair else reason
        self.vectorised, self.batchable, self.filling = False, True, Filling.NONE
        return None, reason

    def _repays(self, graph: Graph, sizes: list[int]) -> bool:
        return not self.few_runs or len(sizes) >= _LONG

    @quiet_vmap()
    def _choose_route(self, theta: Tensor) -> tuple[list[int], str | None]:
        """Trace at ``theta`` ``(p,)``, and keep the graph if it agrees with the density nearby.

        Returns the sizes of the density's tensors, and why vmap fails, if it does.
        """
        self.graph, points, replayed = None, differences.points_near(theta), None
        found, sizes = self._trace(theta, self._own_data())
        self._has_kinks = isinstance(found, str) or found.has_kinks
        self.may_level_off = isinstance(found, str) or found.may_level_off
        if isinstance(found, Graph) and not self._repays(found, sizes):
            found = "it is run too seldom"
        elif isinstance(found, Graph):
            # The graph goes first, since the density may change the constants that they share.
            trial = self._first(theta)
            trial.graph = found
            with contextlib.suppress(*UNSUPPORTED):
                replayed = trial.value(points)
        expected, reason = self._choose_batching(points)
        if reason is not None or not self.vectorised:
            self.vjp = autograd_vjp
            self.declined = reason and (found if isinstance(found, str) else "vmap cannot run it")
        elif isinstance(found, str):
            self.declined = found
        elif replayed is not None and (expected is None or _close(replayed, expected).all()):
            self.graph, self.declined = found, None
        else:
            self.declined = _DISAGREES
        return sizes, reason

    @quiet_vmap()
    def inspect(self, theta: Tensor) -> str | None:
        """Find how to run the first problem near ``theta`` ``(p,)``.

        Returns why vmap fails, if it does.
        """
        self._origin = theta
        sizes, reason = self._choose_route(theta)
        self._measure(len(theta), sizes)
        self._width_of_code = self.width
        # The code may factorise a matrix of which the graph needs only a few entries.
        if self.graph is not None and _LEANER * max(self.graph.sizes, default=1) < max(sizes):
            self._measure(len(theta), self.graph.sizes)
        if reason is not None or self.declined == _DISAGREES:
            self._first(theta)._require_repeatable(theta)
        return reason

    def _measure(self, p: int, sizes: list[int]) -> None:
        # A long chain of small tensors holds as much memory in its graph as one large tensor.
        self.width, self.elements = max(p, *sizes, sum(sizes) // 16), sum(sizes)

    def prepared(self, like: Tensor) -> Self:
        """A copy for points like ``like``. It is traced anew for another device, or other data."""
        other = super().prepared(like)
        if self._origin is None or self.declined == _DISAGREES:
            return other
        moved = like.device != self._origin.device
        if (self.declined and not moved) or (self.graph and self.graph.serves(like)):
            return other
        if self.batchable or not self._own_data():
            try:
                other._choose_route(self._origin.to(like))
            except ModelError:
                raise
            except (*_UNDEFINED, *UNSUPPORTED):
                pass  # These data are at fault, and the density's own code will show it.
        return other

    @property
    def is_replayed(self) -> bool:
        return self.graph is not None

    def untraced(self) -> Self:
        other = copy.copy(self)
        other.graph, other.declined = None, _DISAGREES
        other.width = max(self.width, self._width_of_code)
        return other

    def agrees_with_model(self, points: Tensor) -> Tensor:
        if self.is_replayed:
            reach = torch.linspace(-_REACH / 2, _REACH, points.shape[1], device=points.device)
            far = points.mean(1, keepdim=True).lerp(points, reach.clamp(min=1)[:, None].to(points))
            # A lookup by θ may leave its table out there, in the record as in the code.
            with contextlib.suppress(IndexError):
                return self._agrees_at(far)
        return super().agrees_with_model(points)

    def _agrees_at(self, points: Tensor) -> Tensor:
        record, code = self.kernel, self.untraced()
        if record is self or not points.is_cpu:
            return code._gives(record.value(points), points)
        # In a large batch float32 clears most problems, in half the time.
        rough, agrees = points.float(), points.new_zeros(len(points), dtype=torch.bool)
        with contextlib.suppress(*UNSUPPORTED, ValueError):
            for part in spans(len(rough), max(1, _CACHED // (rough.shape[1] * self.width))):
                own = (Target.prepared(target.take(part), rough) for target in (record, code))
                found, expected = (target.value(rough[part]) for target in own)
                gaps = (found - expected).abs()
                agrees[part] = (gaps < _NEGLIGIBLE / 2 * _depth(expected)).all(-1)
        if len(index := (~agrees).nonzero()[:, 0]):
            some = points[index]
            agrees[index] = code.take(index)._gives(record.take(index).value(some), some)
        return agrees

    def _gives(self, values: Tensor, points: Tensor) -> Tensor:
        """Whether ``(B,)`` the density has these ``values``, wherever rounding leaves it any."""
        expected = self.value(points)
        close = _close(values, expected)
        for last_digits in () if close.all() else (-8, -4, 4, 8):
            nudged = points * (1 + last_digits * torch.finfo(points.dtype).eps)
            close |= ~_close(self.value(nudged), expected, 0.1)
        return close.all(-1)

    def off_kinks(self, start: Tensor) -> Tensor:
        if not self._has_kinks:
            return start
        beside = start + _BESIDE * (1 + start.abs()) * differences.generic_direction(start[0])
        return torch.where(self.value(beside.unsqueeze(1)).isfinite(), beside, start)

    def graph_of_own_data(self, theta: Tensor) -> Graph:
        """A graph in which all data that the problems share are constants, or `Untraceable`."""
        other = copy.copy(self)
        if other.graph is not None and list(other.graph.data) != other._own_data():
            other.graph = None
        other._origin = theta if other._origin is None else other._origin
        if (graph := (other := other.prepared(theta)).graph) is None:
            raise Untraceable(other.declined or "it raises an error at the start")
        return graph

    @torch.no_grad()
    def _require_repeatable(self, theta: Tensor) -> None:
        first, second = self._looped(theta.expand(1, 2, -1))[0]
        if first.isfinite() and not torch.isclose(first, second, rtol=1e-12, atol=1e-12):
            raise ModelError(
                "log_density gave two values at the same point. Remove the randomness, such as "
                "minibatches or dropout, or draw it once outside the function; and change no data "
                "in place."
            )

    @quiet_vmap()
    @torch.no_grad()
    def _value(self, theta: Tensor) -> Tensor:
        return self._evaluate(theta)


def _depth(values: Tensor) -> Tensor:
    """One more than how far each of ``values`` ``(B, K)`` lies below the highest."""
    return 1 + values.amax(-1, keepdim=True) - values


def _close(found: Tensor, expected: Tensor, share: float = 1.0) -> Tensor:
    """Where log densities ``(B, K)`` differ by a ``share`` of the negligible, or both are −∞."""
    found, expected = (v.nan_to_num(-math.inf, math.inf, -math.inf) for v in (found, expected))
    allowed = _NEGLIGIBLE * _depth(expected) + torch.finfo(found.dtype).eps ** 0.75 * expected.abs()
    return (found == expected) | ((found - expected).abs() < share * allowed)
