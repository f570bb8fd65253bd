"""The same terms with less arithmetic, for graphs that are replayed very often.

Distributions broadcast their parameters, multiply by ones and take logs of exponentials. Undoing
that changes no term by more than its rounding.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_snm.targets.graph.graph import Call, Node, emit, needed_for
from torch_snm.targets.graph.operations import LOSSES, has_slope, is_elementwise, names, substitute
from torch_snm.targets.graph.signs import fallible

_IDENTITIES = {"add": 0, "sub": 0, "mul": 1, "div": 1}
_KEEP_SHAPE = LOSSES | names("masked_fill to type clone")
# These pass on an error in their operands; the second kind times the other operands.
_LINEAR, _SCALING = names("add sub neg expand sum"), names("mul addcmul where")
LOWEST_LOG = -1e300
"""A log that 0 can multiply."""


def rough_log_sigmoid(x: Tensor) -> Tensor:
    """In 60% of the time, with an absolute error of one rounding."""
    if has_slope(x):
        return logsigmoid(x)
    return x.clamp(min=math.log(torch.finfo(x.dtype).tiny) + 1).sigmoid_().log_().clamp_max_(x)


def _moves(x: Any) -> bool:
    return isinstance(x, Node) and x.moving


def _needing_every_digit(calls: list[Call]) -> set[Node]:
    """The nodes whose small values may matter: all but those that are only added to terms."""
    found: set[Node] = set()
    for call in reversed(calls):
        factors = call.args[1:] if call.name == "addcmul" else call.args
        scaled = call.name in _SCALING and sum(map(_moves, factors)) < 2
        if not (scaled or call.name in _LINEAR) or found.intersection(call.outputs):
            found.update(call.inputs)
    return found


def made_by(x: Any, *kinds: str) -> tuple:
    """The arguments of the call behind ``x``, if that is one of these ``kinds``."""
    call = x.call if isinstance(x, Node) else None
    return call.args if call and call.name in kinds and not call.kwargs else ()


def _shape(*operands: Any) -> torch.Size:
    shapes = {x.shape for x in operands if isinstance(x, Node | Tensor) and x.shape}
    return torch.broadcast_shapes(*shapes) if len(shapes) != 1 else shapes.pop()


def _level(x: Any) -> float | None:
    """The one value of a constant, if it has only one."""
    if isinstance(x, Tensor) and x.is_floating_point() and x.layout == torch.strided and x.numel():
        low, high = torch.stack(x.aminmax()).tolist()
        return low if low == high else None
    return x if isinstance(x, int | float) else None


def _marks_zeros(flags: Any, x: Any) -> bool:
    """Whether ``flags`` are ``x == 0``."""
    if isinstance(flags, Tensor) and isinstance(x, Tensor):
        return flags.shape == x.shape and bool((flags == (x == 0)).all())
    args = made_by(flags, "eq")
    return bool(args) and args[0] is x and _level(args[1]) == 0


def _of_type(dtype: torch.dtype, x: Any) -> Node | Tensor:
    """``x``, which may be a number, a mask or a count, in this floating ``dtype``."""
    if isinstance(x, Node):
        return x if x.dtype == dtype else emit(Tensor.to, x.shape, dtype, x, dtype)
    return x.to(dtype) if isinstance(x, Tensor) else torch.tensor(x, dtype=dtype, device="cpu")


def applied(func: Callable, dtype: torch.dtype, *operands: Any) -> Any:
    """An elementwise call that is made wholly in ``dtype``; at once, if it is of constants."""
    args = [_of_type(dtype, x) for x in operands]
    if any(isinstance(x, Node) for x in args):
        return emit(func, _shape(*args), dtype, *args)
    return func(*args)


# Each rule takes a call's name, its result's dtype and its operands, and may give a simpler node.


def _without_identity(name: str, dtype: torch.dtype, *args: Any) -> Node | None:
    """x + 0, x × 1 and the like."""
    if name not in _IDENTITIES:
        return None
    for x, other in (args, args[::-1]) if name in ("add", "mul") else (args,):
        if isinstance(x, Node) and x.dtype == dtype and _level(other) == _IDENTITIES[name]:
            return x
    return None


def _sign_moved(name: str, dtype: torch.dtype, *args: Any) -> Node | None:
    """(−x) c as x (−c), where c is smaller than x or changes less often."""
    if name not in ("mul", "div") or not (negated := made_by(args[0], "neg")):
        return None
    if args[0].dtype != dtype or (
        _moves(args[1]) and args[1].shape.numel() >= args[0].shape.numel()
    ):
        return None
    func = torch.mul if name == "mul" else torch.div
    return applied(func, dtype, negated[0], applied(torch.neg, dtype, args[1]))


def _log_of_exp(name: str, dtype: torch.dtype, *args: Any) -> Node | None:
    exponent = made_by(args[0], "exp") if name == "log" else ()
    return exponent[0] if exponent and exponent[0].dtype == dtype else None


def _log_rate(rate: Any, dtype: torch.dtype) -> Node | None:
    """The log of an exponential, or of one times an exposure."""
    if factors := made_by(rate, "mul"):
        for first, exposure in factors, factors[::-1]:
            if (exponent := made_by(first, "exp")) and not _moves(exposure):
                return applied(torch.add, dtype, exponent[0], applied(torch.log, dtype, exposure))
    return _log_of_exp("log", dtype, rate)


def _count_times_log(name: str, dtype: torch.dtype, *args: Any) -> Node | None:
    """y log(exp(η)), by ``xlogy`` or as y log(rate + (y == 0)). It is 0 where y is, at any η."""
    if name not in ("mul", "xlogy") or _moves(count := args[0]):
        return None
    rate = args[1]
    if name == "mul":
        logged = made_by(args[1], "log")
        added = made_by(logged[0], "add") if logged else ()
        rate = added[0] if added and _marks_zeros(added[1], count) else None
    if (log := _log_rate(rate, dtype)) is None:
        return None
    return applied(
        torch.mul, dtype, emit(torch.clamp_min, log.shape, dtype, log, LOWEST_LOG), count
    )


def _certain_branch(name: str, dtype: torch.dtype, *args: Any) -> Node | None:
    """A ``where`` that asks whether an exponential is positive, as a half-normal's does."""
    if name != "where" or len(args) != 3 or not made_by(args[0], "ge") or fallible([args[0]]):
        return None
    return args[1] if isinstance(args[1], Node) and args[1].dtype == dtype else None


_RULES = _without_identity, _sign_moved, _log_of_exp, _count_times_log, _certain_branch


class _Rebuilder:
    """Takes calls in running order. Each node gets a form that may still have to be broadcast."""

    def __init__(self, exact: set[Node]) -> None:
        self.exact = exact
        self._small: dict[Node, Node] = {}
        self._whole: dict[Node, Node] = {}

    def small(self, node: Node) -> Node:
        return self._small.get(node, node)

    def whole(self, node: Node) -> Node:
        if (small := self.small(node)).shape != node.shape and node not in self._whole:
            self._whole[node] = emit(Tensor.expand, node.shape, node.dtype, small, node.shape)
        return self._whole.get(node, small)

    def _elementwise(self, call: Call) -> Node:
        (result,), args = call.outputs, substitute(call.args, Node, self.small)
        for rule in _RULES if result.dtype.is_floating_point else ():
            if (found := rule(call.name, result.dtype, *args)) is not None:
                return found
        rough = call.name == "log_sigmoid" and result not in self.exact
        new = Call(rough_log_sigmoid if rough else call.func, args, {}, call.name)
        return new.output(_shape(*args), result.dtype)

    def add(self, call: Call) -> None:
        result = call.outputs[0]
        # Among mixed dtypes, whether a tensor has dimensions decides the result's.
        mixed = len({x.dtype for x in (*call.operands, result) if x.dtype.is_floating_point}) > 1
        broadcasts = is_elementwise(call.name, call.kwargs) and call.name not in _KEEP_SHAPE
        if call.name == "expand" and call.sole_input:
            self._small[result] = self.small(call.inputs[0])
        elif broadcasts and not (mixed or call.kwargs) and len(call.outputs) == 1:
            self._small[result] = self._elementwise(call)
        else:
            args, kwargs = substitute((call.args, call.kwargs), Node, self.whole)
            new = Call(call.func, args, kwargs, call.name)
            self._small |= {old: new.output(old.shape, old.dtype) for old in call.outputs}


def _is_scaled_square(x: Node) -> bool:
    while inner := made_by(x, "mul", "div", "neg"):
        x = inner[0]
    power = made_by(x, "pow")
    return bool(made_by(x, "square") or (power and _level(power[1]) == 2))


def _peeled(term: Node) -> list[tuple[Any, int]]:
    """The parts of a Gaussian ``term`` with their signs, so that its normaliser can go apart.

    Other terms stay whole. Their parts may be huge and cancel, and tolerances go by a term's size.
    """
    core, others = term, []
    while True:
        if (summed := made_by(core, "sum")) and summed[0].shape.numel() == 1:
            core = summed[0]
        elif (parts := made_by(core, "add", "sub")) and _moves(parts[0]):
            others.append((parts[1], -1 if made_by(core, "sub") else 1))
            core = parts[0]
        else:
            break
    smaller = all(not _moves(x) or x.shape.numel() < max(2, core.shape.numel()) for x, _ in others)
    return [(core, 1), *others] if smaller and _is_scaled_square(core) else [(term, 1)]


def simplified(terms: list[Node]) -> tuple[list[Node], float]:
    """Nodes whose entries, with the constant, have the same total as those of ``terms``."""
    calls, found, level = needed_for(terms), [], 0.0
    graph = _Rebuilder(_needing_every_digit(calls))
    for call in calls:
        graph.add(call)
    for term in (term for term in terms if term.shape.numel()):
        for part, sign in _peeled(graph.small(term)):
            part = _of_type(term.dtype, part)
            weight = sign * term.shape.numel() / part.shape.numel()
            if isinstance(part, Tensor):
                level += weight * float(part.sum())
            else:
                found.append(
                    part if weight == 1 else emit(torch.mul, part.shape, part.dtype, part, weight)
                )
    return found, level
