"""Records of per-problem tensors, and dropping finished problems from an iteration."""

import copy
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_snm.linalg.factors import rows, select

Key = TypeVar("Key", bound=Hashable)


class Divisible(Protocol):
    """Anything that holds a batch of problems."""

    def take(self, index: Tensor) -> Self: ...


class Record:
    """Base of dataclasses whose fields are tensors or records with a leading problem dimension."""

    def take(self, index: Tensor | slice) -> Self:
        """The problems at ``index``. A slice gives views. Other fields are shared by all."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                vars(other)[name] = rows(value, index)
            elif hasattr(value, "take"):
                vars(other)[name] = value.take(index)
        return other

    def where(self, mask: Tensor) -> Self:
        """The problems where ``mask`` ``(B,)`` holds."""
        index = positions(mask)
        return self if len(index) == len(mask) else self.take(index)

    def put(self, index: Tensor, part: Self) -> None:
        """Replace the problems at ``index``. Tensors that others hold are not written to."""
        for name, value in vars(part).items():
            if isinstance(value, Record):
                vars(self)[name] = copy.copy(vars(self)[name])
                vars(self)[name].put(index, value)
            else:
                setattr(self, name, getattr(self, name).index_copy(0, index, value))

    def update_where(self, condition: Tensor, **fields: Tensor) -> None:
        """Set ``fields`` for the problems where ``condition`` holds."""
        for name, value in fields.items():
            setattr(self, name, select(condition, value, getattr(self, name)))


def count(*masks: Tensor) -> list[int]:
    """How many entries of each mask are true, in one synchronisation of the device."""
    return torch.stack(masks).sum(1).tolist()


def true_first(mask: Tensor) -> Tensor:
    """The indices of the true entries and then of the others, without synchronising."""
    return torch.argsort(mask.logical_not().to(torch.uint8), stable=True)


def positions(mask: Tensor) -> Tensor:
    """The indices of the true entries, in one synchronisation of the device."""
    return true_first(mask)[: count(mask)[0]]


def alike(keys: Iterable[Key], device: torch.device) -> Iterator[tuple[Key, Tensor]]:
    """Each distinct one of ``keys``, and the positions that have it."""
    places = defaultdict(list)
    for position, key in enumerate(keys):
        places[key].append(position)
    for key, own in places.items():
        yield key, torch.tensor(own, device=device)


class Unlike(Exception):
    """Problems that were taken together need different treatment, by their ``keys`` ``(B,)``."""

    def __init__(self, keys: list[int]) -> None:
        super().__init__()
        self.keys = keys


def agreed(choice: Tensor | np.ndarray) -> int:
    """The ``choice`` ``(B,)`` that all problems make, or else `Unlike`."""
    first, *others = keys = choice.tolist()
    if any(key != first for key in others):
        raise Unlike(keys)
    return first


Problems = TypeVar("Problems", bound=Divisible)
State = TypeVar("State", bound=Record)


class ActiveSet(Generic[Problems, State]):
    """The problems that are still iterating, and the final state of those that have left."""

    def __init__(self, target: Problems, state: State, like: Tensor) -> None:
        self.target, self.state = target, state
        self.index = torch.arange(len(like), device=like.device)
        self.final, self.total = copy.copy(state), len(like)

    def retire(self, done: Tensor, finished: int) -> Tensor | None:
        """Drop the ``finished`` problems where ``done``. If any, returns the positions kept."""
        if not finished:
            return None
        if finished == self.total:
            self.final, self.index = self.state, self.index[:0]
            return self.index
        order = true_first(done)
        gone, kept = order[:finished], order[finished:]
        self.final.put(self.index[gone], self.state.take(gone))
        self.index = self.index[kept]
        if len(kept):
            self.target, self.state = self.target.take(kept), self.state.take(kept)
        return kept

    def __len__(self) -> int:
        return len(self.index)
