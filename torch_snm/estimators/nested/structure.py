"""The locals in their order of elimination, their groups, and the route to their Hessian."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_snm.estimators.nested.assembly import Assembly, Derivatives, Maps
from torch_snm.estimators.nested.sparsity import Sparsity
from torch_snm.linalg.elimination import Elimination
from torch_snm.targets.graph.split import Given, Split

# A run of the terms makes about this many times the passes over memory that assembling does.
_PASSES = 3


@dataclass
class Structure:
    """How n locals hang together. They are held in the plan's order."""

    plan: Elimination
    assembly: Assembly | None
    """None where terms have many arguments, and autograd gives a dense Hessian."""
    groups: int
    """How many sets of locals are independent of each other, given the shared coordinates."""
    largest: int
    """The most locals in one of those."""
    group: Tensor
    term_group: Tensor
    rank: Tensor
    """Each local's position ``(n,)`` within its group."""
    term_leaf: Tensor
    """Which local of the first level each term ``(T,)`` reads; their number where it is none."""

    @classmethod
    def of(cls, split: Split, sparsity: Sparsity | None, plan: Elimination) -> "Structure":
        """For ``split``, whose locals are those of ``sparsity`` in the order of ``plan``."""
        assembly, group = None, 0 * plan.order
        first = np.zeros(sum(split.sizes), int)
        if sparsity is not None:
            assembly, group = Assembly(split, sparsity, plan), sparsity.group[plan.order]
            first = assembly.first_locals
        by_group, rank = np.argsort(group, kind="stable"), np.empty_like(group)
        rank[by_group] = np.arange(len(group)) - np.searchsorted(group[by_group], group[by_group])
        leaves = [*plan.skeleton.bounds, 0][1]
        indices = group, np.append(group, 0)[first], rank, first.clip(max=leaves)
        parts = (torch.as_tensor(v, device=plan.skeleton.child.device).long() for v in indices)
        return cls(plan, assembly, int(group.max()) + 1, int(rank.max()) + 1, *parts)

    @property
    def size(self) -> int:
        return len(self.group)

    @property
    def wide(self) -> int:
        """How many wide arguments there are, each of which adds a matrix of rank one."""
        return 0 if self.assembly is None else len(self.assembly.wide)

    @property
    def runs(self) -> int:
        """Runs of the terms that one Hessian is worth."""
        if (assembly := self.assembly) is None:
            return 4 * self.size
        passes = assembly.width // (_PASSES * assembly.after.width)
        return len(assembly.stencil.moves) + (assembly.before is not None) + passes

    def work(self, split: Split) -> int:
        """About how many elements one Hessian and its factor compute."""
        return self.runs * split.width + 4 * self.plan.width

    @property
    def width(self) -> int:
        """Elements in the largest temporary of one Hessian and its factor."""
        if (assembly := self.assembly) is None:
            return self.plan.width
        moves = len(assembly.stencil.moves) * max(assembly.stencil.member.shape[1], self.size)
        return max(self.plan.width, assembly.width, moves)

    def maps(self, given: Given) -> Maps | None:
        """What :meth:`derivatives` needs of ``given``, wherever the locals are."""
        return None if self.assembly is None else self.assembly.maps(given)

    def derivatives(
        self, given: Given, maps: Maps | None, local: Tensor, step: Tensor
    ) -> Derivatives:
        """At ``local`` ``(S, n)``, by differences over ``step`` ``(S, n)`` unless by autograd."""
        if self.assembly is not None:
            return self.assembly(given, maps, local, step)
        value, gradient, hessian = given.derivatives(local, step)
        return Derivatives(value, gradient, hessian.flatten(1).neg_())
