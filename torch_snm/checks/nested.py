"""Checks of a nested fit. They look at its parts, since joint weights collapse as locals grow."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors, compare
from torch_snm.checks.flat import FamilyFit, is_lost_in
from torch_snm.checks.quantities import Quantities, principal_axes
from torch_snm.checks.report import Diagnostics, Report, poor_flags
from torch_snm.checks.watch import Watch
from torch_snm.distributions.conditional import SkewedGaussian
from torch_snm.distributions.nested import Nested
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.nested.marginal import Conditionals, Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode
from torch_snm.estimators.nested.shared_draws import NEGLIGIBLE, Draws
from torch_snm.estimators.nested.surrogate import from_each
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Moments, Sample
from torch_snm.estimators.sampling.pool import weighted_sample
from torch_snm.estimators.sampling.psis import pareto_smooth
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import NESTED
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.description import Block, Description
from torch_snm.targets.protocol import Target

# Locals to compare in full: some from every site, and those of the worst shape.
_WATCHED, _WORST = 48, 8
# The most coordinates among which thin and wide directions are sought.
_MOST_FOR_AXES = 64
# Elements of the model's work that one check may spend, within these numbers of draws.
_WORK, _FEWEST_DRAWS, _MOST_DRAWS = 1 << 21, 128, 2048
# One draw in a tail that the proposal barely reached must not stand for the fit, so its weight
# is held to this multiple of the largest true one. Under the second, of the mean, it is left out.
_HEAVIEST, _LIGHTEST = 3.0, 0.05
# Below this effective size the shared moments are noisy; above the second, a Pareto k is no worry.
_LEAST_SIZE, _AMPLE_SIZE = 400, 2000
# Past this Pareto k the weights have no variance. That matters if so small a share are effective.
_HEAVY, _UNEVEN = 0.5, 0.6
# The share of q(g) that may lie where the locals have no mode.
_MOST_UNDEFINED = 0.005
# A misfit is a guess from the kurtosis, and blind to a group's curved dependence. Past this, times
# the size of a group, it is too near the verdict's limit, and chains must measure it.
_ROUGH = 0.035
# A held-out draw of less weight is where no sample goes, and the polynomials need not hold.
_RAREST = 1e-5
# The share of a Gaussian's mass that is misplaced by a shift of one sd, and by a log ratio of sds.
_BY_SHIFT, _BY_SPREAD = 0.4, 0.48


@dataclass
class NestedFit:
    """The distribution, and what its checks need."""

    q: Nested
    shared: FamilyFit
    draws: Draws
    unseen: list[tuple[Conditionals, Tensor]]
    """Sets of conditionals that the polynomials were not fitted to, with each one's mass."""
    marginal: Marginal
    outer: OuterMode
    blocks: Sequence[Block]
    flags: int
    """What became of other modes."""
    evaluations: int
    """Runs of the model for the draws."""

    @property
    def is_rough(self) -> bool:
        """Whether three moments may not describe some local."""
        return bool(self.draws.misfit.max() * (self.marginal.structure.rank.max() + 1) >= _ROUGH)

    @property
    def exact(self) -> bool:
        """Whether the locals were integrated out with no error that the fit's checks could miss."""
        return self.marginal.integrator.exact and not self.is_rough

    @property
    def has_heavy_weights(self) -> bool:
        """Whether the shared draws may have missed mass, as along the arms of a curved ridge."""
        sample = self.draws.sample
        return bool((sample.pareto_k > _HEAVY) & (sample.ess < _UNEVEN * sample.points.shape[1]))

    @property
    def structure(self) -> str:
        """What was found, in a line."""
        structure = self.marginal.structure
        skeleton, largest = structure.plan.skeleton, int(structure.rank.max()) + 1
        if not skeleton.sparse:
            ties = "all tied together"
        elif skeleton.core:
            ties = f"sparse around {skeleton.core:,} that are tied together"
        elif not len(skeleton.child):
            ties = "independent of each other"
        elif structure.groups > 1:
            ties = f"in {structure.groups:,} independent groups of at most {largest:,}"
        else:
            ties = f"sparse, with {len(skeleton.child):,} links"
        if wide := structure.wide:
            ties += f", under {wide} wide term{'s' * (wide > 1)}"
        names = [block.name for block in self.blocks]
        listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
        shared = f"{len(self.outer.axes)} shared ({self.shared.family.name})"
        how = self.marginal.integrator.name
        return f"{shared}; {structure.size:,} local ({listed}), {ties}, {how}"


def _watch(fit: NestedFit, quantities: Quantities) -> Watch:
    """Of the shared coordinates, some of the locals, and the other quantities."""
    order, d = fit.q.order, len(fit.outer.axes)
    worst = fit.draws.misfit.topk(min(_WORST, len(order) - d)).indices
    some = torch.cat([from_each(fit.marginal.site, _WATCHED), worst])
    return Watch(torch.cat([order[:d], order[d:][some]]).unique(), quantities, len(order))


def _of_shared(fit: NestedFit, watch: Watch, own: Tensor, most: int) -> tuple[Errors, Tensor]:
    """What the error of q(g), whose weights are ``own``, does to each quantity; and their sds."""
    sample = fit.draws.sample
    chosen = torch.randperm(own.shape[1], device=own.device)[:most]
    # Draws that neither weighting counts may lie where the polynomials mean nothing.
    chosen = chosen[(own + sample.weights)[0, chosen] > NEGLIGIBLE / own.shape[1]]
    truth, own = (w[:, chosen] / w[:, chosen].sum() for w in (sample.weights, own))
    parts = sample.points[0, chosen].split(max(1, _WORK // watch.p))
    pieces = [watch(fit.q.given(part)[0]) for part in parts]
    values, resolution = torch.cat([values for values, _ in pieces]), pieces[0][1]
    errors = compare(values[None], truth, own, torch.ones_like(own[:, :1]), resolution)
    centred = values - truth[0] @ values
    return errors, ((truth @ centred.square()) + resolution.square()).sqrt()


def _of_polynomials(fit: NestedFit, watch: Watch, sd: Tensor, most: int) -> Errors:
    """The same noise through the fitted conditionals and the true ones, at held-out draws."""
    parts = [(rows.take(slice(max(8, most // 16))), mass) for rows, mass in fit.unseen]
    at = Conditionals.join([rows for rows, _ in parts])
    weights = torch.cat([mass[: len(rows.shared)] for rows, mass in parts])
    weights[: len(parts[0][0].shared)] /= weights[: len(parts[0][0].shared)].sum()
    (met,) = (weights > _RAREST).nonzero(as_tuple=True)
    at, weights = at.take(met), weights[met]
    mean, precision = at.corrected(fit.q.conditional.skeleton)
    copies = max(1, min(4, most // (8 * len(weights))))
    noise = torch.randn(len(weights), copies, mean.shape[1], dtype=mean.dtype, device=mean.device)
    noise = torch.cat([noise, -noise], 1)
    true = SkewedGaussian(precision, 0 * mean, at.moments[:, 2]).from_noise(noise) + mean[:, None]
    fitted = fit.q.conditional(at.shared).from_noise(noise) + fit.q.conditional.base
    shared = at.shared.unsqueeze(1).expand(-1, 2 * copies, -1)
    true, fitted = (watch(fit.q.assemble(shared, b).flatten(0, 1))[0] / sd for b in (true, fitted))
    weights = (weights / weights.sum()).repeat_interleave(2 * copies) / (2 * copies)
    gap, centred = (fitted - true).nan_to_num(0), (true - weights @ true).nan_to_num(0)
    shift, chance = weights @ gap, (weights.square() @ gap.square() * 2 * copies).sqrt()
    variance = (weights @ centred.square()).clamp(min=1)
    spread = torch.log1p((weights @ (gap * (2 * centred + gap)) / variance).clamp(min=-0.9)) / 2
    excess = torch.log1p(weights @ gap.square()) / 2  # Rare, large errors are no chance.
    shift, spread = (
        v.sign() * (v.square() - chance.square()).clamp(min=0).sqrt() for v in (shift, spread)
    )
    spread = torch.where(spread.abs() > excess, spread, excess)
    loss = torch.hypot(_BY_SHIFT * shift, _BY_SPREAD * spread).clamp(max=1)
    return Errors.of_moments(1 - loss[None], spread[None], shift[None])


def joint_sample(fit: NestedFit, target: Target, size: int, seed: int) -> Sample:
    """The fit's own draws, weighted toward the whole posterior."""
    shared, log_shared = fit.shared.family.quasi_draws(fit.shared.answer.distribution, size, seed)
    with seeded(seed, shared.device):
        points, log_local = fit.q.given(shared[0], score=True)
    return weighted_sample(points[None], target.value(points[None]), log_shared + log_local)


def nested_quantities(
    fit: NestedFit, target: Target, description: Description, seed: int
) -> Quantities:
    """What the model reports, and if that leaves out the data, thin and wide directions."""
    order = fit.q.order
    rows = fit.q.like.new_zeros(1, 0, len(order))
    if description.reported is None or not description.reported.covers_the_data:
        count = min(len(order), _MOST_FOR_AXES)
        some = order[torch.linspace(0, len(order) - 1, count, device=order.device).long()]
        some = torch.cat([order[: len(fit.outer.axes)], some]).unique()
        points = NESTED.even_draws(fit.q, 512 if len(order) < 20_000 else 256, seed)[None, :, some]
        even = torch.full_like(points[..., 0], 1 / points.shape[1])
        axes = principal_axes(Moments.of(points, even))
        rows = axes.new_zeros(1, axes.shape[1], len(order)).index_copy(2, some, axes)
    return Quantities(rows, rows.new_zeros(rows.shape[:2]), target, description)


def check_nested(
    fit: NestedFit, target: Target, description: Description, dtype: torch.dtype, budget: Budget
) -> Report:
    """The report on a fit that is to be cast to ``dtype``."""
    quantities = nested_quantities(fit, target, description, budget.seed)
    q, sample, watch = fit.q, fit.draws.sample, _watch(fit, quantities)
    d, p = len(fit.outer.axes), len(q.order)
    most = min(_MOST_DRAWS, max(_FEWEST_DRAWS, _WORK // target.width))
    log_fit = fit.shared.family.rough_log_prob(fit.shared.answer.distribution, sample.points)
    own = (log_fit - sample.log_proposal).softmax(-1)
    own = torch.nn.functional.normalize(
        own.clamp(max=_HEAVIEST * sample.weights.max()), p=1, dim=-1
    )
    likely = own[0] > _LIGHTEST / own.shape[1]
    final_k = pareto_smooth((sample.weights / own)[:, likely].log())[1]
    with seeded(budget.stream(Stream.NESTED_CHECK), q.like.device):
        watched, sd = _of_shared(fit, watch, own, most)
        watched = watched.plus(_of_polynomials(fit, watch, sd, most))

    # Locals that were not watched are taken to be like those that were.
    is_local = torch.isin(watch.coordinates, q.order[d:])
    typical = watched.accuracy[:, : len(is_local)][:, is_local].mean()
    errors = watch.for_all(watched, typical)
    errors.place(
        q.order[:d], fit.shared.errors.columns(slice(d)).worse(errors.columns(q.order[:d]))
    )
    loss = torch.zeros_like(errors.accuracy).index_copy(1, q.order[d:], fit.draws.misfit[None])
    errors = errors.plus(Errors.of_accuracy(1 - loss))

    few = sample.ess < min(_AMPLE_SIZE, sample.points.shape[1] / 2)
    heavy = (sample.pareto_k > PARETO_K_LIMIT) & few
    lost = own[0] @ fit.draws.undefined.to(own.dtype) > _MOST_UNDEFINED
    doubtful = heavy | (sample.size < _LEAST_SIZE) | lost
    coarse = is_lost_in(dtype, q.like, fit.outer.at.peak_sd[0])
    coarse |= is_lost_in(dtype, q.shared.mean, q.shared.stddev)
    flags = poor_flags(errors, p) | sample.flags | fit.shared.answer.flags | Flag.COLLAPSED
    flags |= doubtful * Flag.UNRELIABLE_MOMENTS | coarse * Flag.LOW_PRECISION
    flags |= fit.flags
    finite = all(value.to(dtype).isfinite().all() for value in NESTED.to_tensors(q).values())
    diagnostics = Diagnostics(
        errors,
        sample.ess,
        sample.pareto_k,
        final_k,
        sample.log_evidence,
        torch.full_like(flags, fit.evaluations),
        sample.log_weights,
    )
    status = torch.full_like(flags, Status.OK if finite else Status.NON_FINITE)
    return Report(status, flags, diagnostics)
