"""The same terms with less arithmetic, for graphs that are replayed very often.

Distributions broadcast their parameters, multiply by ones and take logs of exponentials. Undoing
that changes no term by more than its rounding.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_snm.targets.graph.graph import Call, Node, emit, needed_for
from torch_snm.targets.graph.operations import LOSSES, has_slope, is_elementwise, names, substitute
from torch_snm.targets.graph.signs import fallible

_ARITHMETIC = {"add": 0, "sub": 0, "mul": 1, "div": 1}
"""Each with the second operand that changes nothing."""
_KEEP_SHAPE = LOSSES | names("masked_fill to type clone")
# These pass on an error in their first operand, and at most multiply it by the others.
_LINEAR = names("add sub neg expand sum")
_SCALING = names("mul addcmul where")
# A log that 0 can multiply; and a logit whose sigmoid is not yet 0.
_LOWEST_LOG, _LOWEST_LOGIT = -1e300, -700.0


def _rough_log_sigmoid(x: Tensor) -> Tensor:
    """In 60% of the time, with an absolute error of one rounding."""
    if has_slope(x) or x.dtype != torch.float64:
        return logsigmoid(x)
    return x.clamp(min=_LOWEST_LOGIT).sigmoid_().log_().clamp_max_(x)


def _needing_every_digit(calls: list[Call]) -> set[Node]:
    """The nodes whose small values may matter: all but those that are only added to terms."""
    found: set[Node] = set()
    for call in reversed(calls):
        factors = call.args[call.name == "addcmul" :]
        scaled = call.name in _SCALING and sum(getattr(x, "moving", False) for x in factors) < 2
        if not (scaled or call.name in _LINEAR) or found.intersection(call.outputs):
            found.update(call.inputs)
    return found


def _made_by(x: Any, *kinds: str) -> tuple:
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
    args = _made_by(flags, "eq")
    return bool(args) and args[0] is x and _level(args[1]) == 0


class _Rebuilder:
    """Takes calls in running order. Each node gets a form that may still have to be broadcast."""

    def __init__(self, exact: set[Node]) -> None:
        self.exact = exact
        self._small: dict[Node, Node] = {}
        self._whole: dict[Node, Node] = {}
        self._leaves: dict[Node, frozenset[Node]] = {}

    def small(self, node: Node) -> Node:
        return self._small.get(node, node)

    def whole(self, node: Node) -> Node:
        if (small := self.small(node)).shape != node.shape and node not in self._whole:
            self._whole[node] = emit(Tensor.expand, node.shape, node.dtype, small, node.shape)
        return self._whole.get(node, small)

    def leaves(self, x: Any) -> frozenset[Node]:
        """The parts of θ that ``x`` reads."""
        if not isinstance(x, Node) or not x.moving:
            return frozenset()
        if x.call is None:
            return frozenset([x])
        if x not in self._leaves:
            self._leaves[x] = frozenset().union(*map(self.leaves, x.call.inputs))
        return self._leaves[x]

    def _apply(self, func: Any, like: Node, *args: Any) -> Any:
        if not any(isinstance(x, Node) for x in args):
            (x,) = args
            return func(
                x if isinstance(x, Tensor) else torch.tensor(x, dtype=like.dtype, device="cpu")
            )
        return emit(func, _shape(*args), like.dtype, *args)

    def _log_of(self, x: Any) -> Node | None:
        """For an exponential, or one times an exposure."""
        if args := _made_by(x, "exp"):
            return args[0]
        for first, second in (factors, factors[::-1]) if (factors := _made_by(x, "mul")) else ():
            if (args := _made_by(first, "exp")) and not self.leaves(second):
                return self._apply(torch.add, x, args[0], self._apply(torch.log, x, second))
        return None

    def _count_times_log(self, name: str, count: Any, other: Any) -> Node | None:
        """y log(exp(η)), which is 0 where y is, even at η = −∞."""
        rate = other if name == "xlogy" else None
        inner = _made_by(*_made_by(other, "log") or [None], "add")
        if name == "mul" and inner and _marks_zeros(inner[1], count):
            rate = inner[0]
        if rate is None or self.leaves(count) or (log := self._log_of(rate)) is None:
            return None
        return self._apply(
            torch.mul, rate, self._apply(torch.clamp_min, rate, log, _LOWEST_LOG), count
        )

    def _shortcut(self, call: Call, args: tuple) -> Node | None:
        name, (result,) = call.name, call.outputs
        if name == "log":
            return next(iter(_made_by(args[0], "exp")), None)
        if name == "log_sigmoid" and result not in self.exact:
            return Call(_rough_log_sigmoid, args, {}, name).output(args[0].shape, result.dtype)
        if name in ("mul", "xlogy") and (found := self._count_times_log(name, *args)):
            return found
        if name == "where" and len(args) == 3 and isinstance(args[1], Node):
            bound = _made_by(args[0], "ge")
            return args[1] if bound and not fallible([args[0]]) else None
        if name not in _ARITHMETIC:
            return None
        for x, other in (args, args[::-1])[: 1 + (name in ("add", "mul"))]:
            if (
                isinstance(x, Node)
                and x.dtype == result.dtype
                and _level(other) == _ARITHMETIC[name]
            ):
                return x
        # A sign goes to the operand that changes less often.
        negated = _made_by(args[0], "neg") if _ARITHMETIC[name] else ()
        if negated and (
            not self.leaves(args[1]) or _shape(args[1]).numel() < args[0].shape.numel()
        ):
            return self._apply(
                call.func, result, negated[0], self._apply(torch.neg, result, args[1])
            )
        return None

    def add(self, call: Call) -> None:
        result, operands = call.outputs[0], call.operands
        if call.name == "expand" and call.sole_input:
            self._small[result] = self.small(call.inputs[0])
            return
        # Among mixed dtypes, whether a tensor has dimensions decides the result's.
        mixed = len({x.dtype for x in (*operands, result) if x.dtype.is_floating_point}) > 1
        broadcasts = is_elementwise(call.name, call.kwargs) and call.name not in _KEEP_SHAPE
        if not broadcasts or mixed or len(call.outputs) > 1 or call.kwargs:
            args, kwargs = substitute((call.args, call.kwargs), Node, self.whole)
            new = Call(call.func, args, kwargs, call.name)
            self._small |= {old: new.output(old.shape, old.dtype) for old in call.outputs}
        else:
            args = substitute(call.args, Node, self.small)
            found = self._shortcut(call, args)
            self._small[result] = found or Call(call.func, args, {}, call.name).output(
                _shape(*args), result.dtype
            )
        for old in call.outputs:  # In running order, this never recurses far.
            self.leaves(self.small(old))


def _peeled(term: Node, size: int, graph: _Rebuilder, terms: list[Node]) -> float:
    """Add ``term`` to ``terms``, less whatever it adds that reads less of θ, which goes apart.

    ``term`` is repeated to ``size`` entries. Returns the total of its constant parts.
    """
    level, dtype = 0.0, term.dtype
    while True:
        if (args := _made_by(term, "sum")) and args[0].shape.numel() == 1:
            term = args[0]
            continue
        args = _made_by(term, "add", "sub")
        if (
            len(args) != 2
            or not graph.leaves(args[1]) < graph.leaves(args[0])
            or args[0].dtype != dtype
        ):
            break
        assert term.call is not None
        weight = size / _shape(args[1]).numel() * (1 if term.call.name == "add" else -1)
        term, other = args
        if isinstance(other, Node):
            terms.append(
                emit(
                    torch.mul,
                    other.shape,
                    dtype,
                    emit(Tensor.to, other.shape, dtype, other, dtype)
                    if other.dtype != dtype
                    else other,
                    weight,
                )
            )
        else:
            level += weight * float(other.sum() if isinstance(other, Tensor) else other)
    repeats = size / max(1, term.shape.numel())
    terms.append(term if repeats == 1 else emit(torch.mul, term.shape, dtype, term, repeats))
    return level


def simplified(terms: list[Node]) -> tuple[list[Node], float]:
    """Nodes whose entries, with the constant, have the same total as those of ``terms``."""
    calls = needed_for(terms)
    graph, found = _Rebuilder(_needing_every_digit(calls)), list[Node]()
    for call in calls:
        graph.add(call)
    terms = [term for term in terms if term.shape.numel()]
    return found, sum(
        _peeled(graph.small(term), term.shape.numel(), graph, found) for term in terms
    )
