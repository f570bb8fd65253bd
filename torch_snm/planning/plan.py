"""The plan: which engines a problem gets, in order. ``runner.py`` stops at an acceptable fit."""

from torch import Tensor

from torch_snm.checks.report import UNSURE
from torch_snm.engines.flat_from_nested import SMALL
from torch_snm.engines.flow import OrElseFlow
from torch_snm.engines.joint import JointEngine
from torch_snm.engines.nested import NestedEngine
from torch_snm.engines.protocol import Problem
from torch_snm.engines.selection import LARGEST_MIXTURE
from torch_snm.estimators.status import Flag
from torch_snm.planning.runner import Step
from torch_snm.planning.standings import Standings

# A site that is in no plate must be this long to be worth a look for effects or states.
_SHORTEST_VECTOR = 8
# With reliable draws and a worst quantity this accurate, only a mixture could do better.
_NEARLY_RIGHT = 0.9


def _could_nest(problem: Problem) -> bool:
    description = problem.description
    has_parts = description.local is not None or len(description.blocks) > 1
    return problem.request.method.calibrated and has_parts


def _may_be_a_hierarchy(problem: Problem, so_far: Standings) -> bool:
    request, description = problem.request, problem.description
    vectors = description.local is not None or any(
        block.plated or len(block.coordinates) >= _SHORTEST_VECTOR for block in description.blocks
    )
    # For a flat family the nested fit only supplies draws, which a small model has more cheaply.
    worthwhile = request.may_nest or problem.dimension > SMALL
    return request.must_nest or (_could_nest(problem) and vectors and worthwhile)


def _nested_is_untried(problem: Problem, so_far: Standings) -> Tensor | bool:
    return _could_nest(problem) and not problem.request.must_nest and ~so_far.tried(_HIERARCHY)


def _quick_declined(problem: Problem, so_far: Standings) -> Tensor | bool:
    return _could_nest(problem) and so_far.tried(_QUICK) & ~so_far.answered


def _joint_might_do_better(problem: Problem, so_far: Standings) -> Tensor:
    p, request = problem.dimension, problem.request
    # A named flat family is as good as it gets once its draws are sound.
    far_off = (so_far.worst_accuracy < _NEARLY_RIGHT) & request.may_nest
    # Unless the referee's chains have already given a flow its chance.
    far_off &= so_far.flags & Flag.REFEREED == 0
    far_off |= so_far.flags & UNSURE != 0
    # Without a mixture it would leave out the far mass that the nested fit has found.
    far_off &= so_far.flags & Flag.MODES_COVERED == 0
    rival = (far_off & (p <= SMALL)) | (request.may_nest and p <= LARGEST_MIXTURE)
    repeats = so_far.kept(_QUICK)
    return (~so_far.usable | rival) & ~repeats & (not request.must_nest)


_HIERARCHY = OrElseFlow(NestedEngine(only_hierarchies=True))
_QUICK = JointEngine("quick joint fit", patient=False)

PLAN = (
    Step(_HIERARCHY, when=_may_be_a_hierarchy),
    Step(_QUICK, when=_nested_is_untried),
    Step(OrElseFlow(NestedEngine(only_hierarchies=False)), when=_quick_declined),
    Step(JointEngine("joint fit", patient=True), when=_joint_might_do_better),
)
