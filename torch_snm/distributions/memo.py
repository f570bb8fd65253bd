"""Results that are kept only for as long as the tensors behind them are unchanged."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from pyro.distributions.score_parts import ScoreParts
from torch import Tensor
from torch.distributions.utils import lazy_property

from torch_snm.distributions.joint import Joint
from torch_snm.runtime.internals import under_transforms

_Result = TypeVar("_Result")


def is_plain_call() -> bool:
    """Whether tensors have values now, which they lack while a call is traced or transformed."""
    return not (under_transforms() or torch.jit.is_tracing() or torch.compiler.is_compiling())


class Memo(Generic[_Result]):
    """One result and its sources. Copies and pickles start empty."""

    def __init__(self) -> None:
        self._sources: Sequence[Tensor] = ()
        self._values: list[Tensor] = []
        self._result: _Result | None = None

    def __reduce__(self) -> tuple:
        return Memo, ()

    def keep(self, sources: Sequence[Tensor], result: _Result) -> _Result:
        readable = is_plain_call() and not sources[0].is_meta
        self._values = [source.detach().clone() for source in sources] if readable else []
        self._sources, self._result = sources, result
        return result

    def recall(self, sources: Sequence[Tensor]) -> _Result | None:
        if len(sources) != len(self._sources):
            return None
        if self._values and is_plain_call():
            # Values are compared, since a write through .data or NumPy leaves no other sign.
            same = all(map(torch.equal, sources, self._values))
        else:
            same = all(new is old for new, old in zip(sources, self._sources, strict=True))
        return self._result if same else None

    def get(self, sources: Sequence[Tensor], compute: Callable[[], _Result]) -> _Result:
        result = self.recall(sources)
        return self.keep(sources, compute()) if result is None else result


class derived_property(lazy_property):
    """Left out of validation and ``repr`` as a ``lazy_property`` is, but never stored."""

    def __get__(self, instance: Any, obj_type: Any = None) -> Any:
        return super().__get__(None, obj_type) if instance is None else self.wrapped(instance)


class ScoresOwnDraw(Joint):
    """Lets SVI score the latest draw from the noise behind it. ``log_prob`` never does."""

    _draw: Memo[tuple] | None = None

    def _remember(self, value: Tensor, *parts: Any) -> Tensor:
        if value.requires_grad:
            self._draw = Memo()
            self._draw.keep([value], (value, parts))
        return value

    def _score_draw(self, value: Tensor, *parts: Any) -> ScoreParts:
        """``score_parts`` of a draw, from the ``parts`` that were remembered with it."""
        raise NotImplementedError

    def score_parts(self, value: Tensor) -> ScoreParts:
        found = self._draw.recall([value]) if self._draw and self.has_rsample else None
        if found is None or found[0] is not value:
            return super().score_parts(value)
        return self._score_draw(value, *found[1])
