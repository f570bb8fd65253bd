"""The nested fit of one problem, from its recorded terms to its distribution."""

import torch
from torch import Tensor

from torch_snm.checks.flat import FamilyFit, judged
from torch_snm.checks.nested import NestedFit
from torch_snm.checks.quantities import Quantities, principal_axes
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.distributions.multivariate_skew_normal import MultivariateSkewNormal
from torch_snm.distributions.nested import Nested
from torch_snm.engines.protocol import Problem
from torch_snm.engines.selection import LARGEST_MIXTURE, choose
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.nested.field import NestedFailure, NotNested
from torch_snm.estimators.nested.marginal import Conditionals
from torch_snm.estimators.nested.search import Located
from torch_snm.estimators.nested.shared_draws import draw_shared, least_budget, regression_weights
from torch_snm.estimators.nested.surrogate import PASSES, fit_conditional, regress
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Status
from torch_snm.families.table import FLAT, FLOW, map_parameters
from torch_snm.linalg.factors import lower_root
from torch_snm.matching.shrinkage import Remedy
from torch_snm.runtime import clock

# One pair of conditionals in this many is held out, for the checks.
_HELD_OUT = 8
# Draws of q(g), of which the least constrained try the polynomials.
_TRIED = 1 << 14
# No proper posterior has an sd above the first, and a search that ends below the second is stuck.
_IMPROPER, _STUCK = 1e8, 1e-12
# In sds, how far out the locals follow the shared coordinates in a fit that was cut short.
_LAPLACE_REACH = 4.0
# Up to this many coordinates, a joint fit's chains can take over from degenerate weights.
_JOINT_CHAINS = 256
# Effective draws for each shared coordinate that a mixture needs.
_FOR_A_MIXTURE = 120


def fit_shared(sample: Sample, remedy: Remedy, seed: int, flow: bool = False) -> FamilyFit:
    """The best family for ``sample``; or a ``flow``, which only other draws can judge."""
    axes = principal_axes(sample.moments)
    reference = ReferenceDraws.of(Quantities(axes, axes.new_zeros(axes.shape[:2])), sample)
    if flow:
        return judged(FLOW, FLOW.from_draws(sample, remedy, True), sample, reference, seed)
    plenty = bool(sample.ess > _FOR_A_MIXTURE * (4 + axes.shape[-1]))
    families = [family for family in FLAT.values() if plenty or not family.flexible]
    # A mixture holds draws out for itself, and more draws of this density are dear.
    ((best, _),) = choose(families, sample, reference, None, remedy, seed)
    return best


def laplace_fit(located: Located) -> Nested:
    """A Gaussian at the outer mode, which needs no run of the model. It serves when time is up."""
    outer = located.outer
    moves = _LAPLACE_REACH * outer.axes.mT
    shared = outer.point + torch.cat([moves, -moves])
    rows = outer.at.take(torch.zeros_like(shared[:, 0], dtype=torch.long))
    rows.shared, rows.peak = shared, outer.linear(shared).point
    conditional, _ = regress(rows, torch.full_like(shared[:, 0], 1 / len(shared)), located.marginal)
    factor = lower_root(outer.axes)
    gaussian = MultivariateSkewNormal(outer.point, 0 * outer.point, None, factor, False)
    return Nested(gaussian, conditional, located.order)


def fit_nested(located: Located, problem: Problem, budget: Budget) -> NestedFit:
    """Fit one problem, or raise `NestedFailure` or `NotNested`."""
    found, marginal, local, outer, tails, flags = located
    remedy, seed = problem.request.remedy, marginal.seed
    widths = outer.axes.norm(dim=-1)
    limited = budget.max_steps is not None and not clock.missed()
    if not outer.reached and (limited or widths.max() > _IMPROPER):
        status = Status.IMPROPER if widths.max() > _IMPROPER else Status.MAX_STEPS
        raise NestedFailure(status, int(found.shared[widths.argmax()]))
    least = least_budget(marginal, len(widths))
    if budget.allows(least) < least and not problem.request.must_nest:
        raise NotNested(
            f"It needs {least:,} runs of the model, and budget leaves {budget.evaluations:,}. "
            "Raise budget."
        )
    clock.stage("drawing the shared parameters")
    fits: list[FamilyFit] = []

    def accuracy(sample: Sample) -> float:
        if len(widths) > LARGEST_MIXTURE:
            return 1.0  # More draws would not buy a richer shape.
        fits.append(fit_shared(sample, remedy, budget.seed))
        return float(fits[-1].errors.accuracy[0, : len(widths)].min())

    dispensable = problem.dimension <= _JOINT_CHAINS and not problem.request.must_nest
    draws = draw_shared(marginal, outer, tails, budget, accuracy, patient=not dispensable)
    spent, runs = int(draws.sample.evaluations), marginal.plain.runs
    weights = draws.sample.weights[0, draws.rows]
    rows, _ = regression_weights(weights)
    stuck = not outer.reached and widths.min() < _STUCK
    if stuck or not draws.sample.ess > 2 or len(rows) < 2 * len(widths) + _HELD_OUT:
        raise NestedFailure(Status.NO_CONDITIONAL, int(local[0]), spent)
    clock.stage("matching and checking")
    current = fits and fits[-1].sample is draws.sample
    shared = fits[-1] if current else fit_shared(draws.sample, remedy, budget.seed)
    # Rows come in mirrored pairs, which are held out together.
    held = rows // 2 % _HELD_OUT == _HELD_OUT - 1
    extra = budget.less(spent).allows(PASSES * draws.extra * runs) // (PASSES * runs)
    tried: list[int] = []

    def evaluate(points: Tensor) -> Conditionals:
        tried.append(len(points))
        return draws.evaluate(points)

    conditional, far = fit_conditional(
        draws.conditionals.take(rows[~held]),
        weights[rows[~held]],
        marginal,
        lambda: shared.family.quasi_draws(shared.answer.distribution, _TRIED, seed)[0][0],
        evaluate,
        extra,
    )
    unseen = [
        (draws.conditionals.take(rows[held]), weights[rows[held]] / weights[rows[held]].sum())
    ]
    if far is not None:
        unseen.append((far, torch.full_like(far.log_density, 1 / _TRIED)))
    q = Nested(
        map_parameters(shared.answer.distribution, lambda v: v[0]), conditional, located.order
    )
    spent += sum(tried) * runs
    return NestedFit(q, shared, draws, unseen, marginal, outer, found.blocks, flags, spent)
