"""Checks of a nested fit. They look at its parts, since joint weights collapse as locals grow."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_snm.checks.comparison import Errors, compare
from torch_snm.checks.flat import FamilyFit, is_lost_in
from torch_snm.checks.quantities import Quantities, principal_axes
from torch_snm.checks.report import Diagnostics, Report, poor_flags
from torch_snm.checks.watch import Watch
from torch_snm.distributions.conditional import Conditional, SkewedGaussian
from torch_snm.distributions.nested import Nested
from torch_snm.estimators.batches import Record
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.nested.conditionals import Conditionals
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.shared_draws import NEGLIGIBLE, Draws
from torch_snm.estimators.nested.surrogate import Rows, from_each
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Moments
from torch_snm.estimators.sampling.psis import error_of_k, pareto_k
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import NESTED, take_problems
from torch_snm.linalg.factors import select
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.description import Description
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
# In more coordinates than this, draws can miss an arm so wholly that no weight shows it.
_COVERED = 6
# The share of q(g) that may lie where the locals have no mode.
_MOST_UNDEFINED = 0.005
# A misfit is a guess from the kurtosis, and blind to a group's curved dependence. Past this, times
# the size of a group, it is too near the verdict's limit, and chains must measure it.
_ROUGH = 0.035
# Mirrored pairs of draws at each held-out value of the shared coordinates.
_MOST_PAIRS = 2
# A held-out draw of less weight is where no sample goes, and the polynomials need not hold.
_RAREST = 1e-5
# The share of a Gaussian's mass that is misplaced by a shift of one sd, and by a log ratio of sds.
_BY_SHIFT, _BY_SPREAD = 0.4, 0.48


@dataclass
class NestedFit(Record):
    """The distributions of B problems, and what their checks need."""

    shared: FamilyFit
    conditional: Conditional
    draws: Draws
    held_out: Rows
    """Conditionals that the polynomials were not fitted to. So are ``far``, if any were tried."""
    far: Rows | None
    evaluations: Tensor
    """Runs of the model for the draws."""

    @property
    def marginal(self) -> Marginal:
        return self.draws.located.marginal

    @property
    def q(self) -> Nested:
        return Nested(self.shared.answer.distribution, self.conditional, self.marginal.order)

    @property
    def first(self) -> Nested:
        """The first problem's distribution, with no batch shape."""
        shared = take_problems(self.shared.answer.distribution, 0)
        return Nested(shared, self.conditional.take(0), self.marginal.order)

    @property
    def is_rough(self) -> Tensor:
        """Whether three moments may not describe some local."""
        return self.draws.misfit.amax(1) * self.marginal.structure.largest >= _ROUGH

    @property
    def exact(self) -> Tensor:
        """Whether the locals were integrated out with no error that the fit's checks could miss."""
        return ~self.is_rough & self.marginal.integrator.exact

    @property
    def has_heavy_weights(self) -> Tensor:
        """Whether the shared draws may have missed mass, as along the arms of a curved ridge."""
        sample = self.draws.sample
        count, d = sample.points.shape[1:]
        # The estimate of k is noisy, and lowest where the draws missed the most.
        heavy = sample.pareto_k > _HEAVY - 2 * error_of_k(_HEAVY, count)
        return (heavy | (d > _COVERED)) & (sample.ess < _UNEVEN * count)

    @property
    def structure(self) -> str:
        """What was found, in a line."""
        structure = self.marginal.structure
        skeleton, largest = structure.plan.skeleton, structure.largest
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
        names = [block.name for block in self.draws.located.blocks]
        listed = ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
        shared = f"{len(self.marginal.shared)} shared ({self.shared.family.name})"
        how = self.marginal.integrator.name
        return f"{shared}; {structure.size:,} local ({listed}), {ties}, {how}"


def _watch(fit: NestedFit, quantities: Quantities) -> Watch:
    """Of the shared coordinates, some of the locals, and the other quantities."""
    marginal, misfit = fit.marginal, fit.draws.misfit
    some = from_each(marginal.site, _WATCHED)
    worst = misfit.index_fill(1, some, -1).topk(min(_WORST, misfit.shape[1] - len(some))).indices
    common = torch.cat([marginal.shared, marginal.local[some]]).expand(len(misfit), -1)
    return Watch(torch.cat([common, marginal.local[worst]], 1), quantities, len(marginal.order))


def _noise(rows: int, *shape: int, like: Tensor) -> Tensor:
    """White noise that all problems share."""
    return torch.randn(rows, *shape, dtype=torch.float32, device=like.device).to(like.dtype)


def _held_down(log_ratios: Tensor, truth: Tensor) -> Tensor:
    """The weights of q(g). Normalised first, one heavy draw would shrink all the others."""
    heaviest = _HEAVIEST * truth.shape[1] * truth.amax(1, keepdim=True)
    return log_ratios.minimum(heaviest.log()).softmax(-1)


def _reweighed(fit: NestedFit, own: Tensor, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """Whole draws at some shared ones, with their true weights and those, ``own``, of q(g)."""
    sample, chosen = fit.draws.sample, torch.randperm(own.shape[1], device=own.device)[:most]
    # Draws that neither weighting counts may lie where the polynomials mean nothing.
    counted = (own + sample.weights)[:, chosen] > NEGLIGIBLE / own.shape[1]
    truth, own = (normalize(w[:, chosen] * counted, p=1, dim=1) for w in (sample.weights, own))
    shared = select(counted, sample.points[:, chosen], sample.moments.mean.unsqueeze(1))
    return (
        fit.q.given(shared, _noise(len(chosen), fit.marginal.structure.size, like=own))[0],
        truth,
        own,
    )


def _unseen(fit: NestedFit, most: int) -> Rows:
    """Up to ``most`` held-out conditionals and as many far ones, with weights that add up to 1."""
    parts = [rows for rows in (fit.held_out, fit.far) if rows is not None]
    at = Conditionals.join([rows.at.pick(slice(most)) for rows in parts])
    held, *far = (rows.weights[:, :most] for rows in parts)
    weights = torch.cat([normalize(held, p=1, dim=1), *far], 1)
    return Rows.of(at, normalize(weights * (weights > _RAREST), p=1, dim=1))


def _paired(fit: NestedFit, most: int) -> tuple[Tensor, Tensor]:
    """The same noise through the true conditionals and the fitted ones, at held-out draws.

    Returns those two sets of draws one after the other, ``(B, 2 R c, p)``, and weights ``(B, R)``.
    """
    (at, weights), q = vars(_unseen(fit, max(8, most // 16))).values(), fit.q
    (problems, rows), (mean, precision) = weights.shape, at.corrected(q.conditional.skeleton)
    copies = max(1, min(_MOST_PAIRS, most // (8 * rows)))
    noise = _noise(rows, copies, mean.shape[1], like=mean)
    noise = torch.cat([noise, -noise], 1).repeat(problems, 1, 1)
    true = SkewedGaussian(precision, 0 * mean, at.moments[:, :, 2].flatten(0, 1)).from_noise(noise)
    true = (true + mean.unsqueeze(1)).view(problems, 2 * copies * rows, -1)
    fitted = q.conditional(at.shared).from_noise(noise).view_as(true) + q.like.unsqueeze(1)
    shared = at.shared.repeat_interleave(2 * copies, 1).repeat(1, 2, 1)
    return q.assemble(shared, torch.cat([true, fitted], 1)), weights


def _of_polynomials(values: Tensor, weights: Tensor) -> Errors:
    """From ``values`` at the draws of :func:`_paired`, in units of their sds."""
    (true, fitted), copies = values.chunk(2, 1), values.shape[1] // (2 * weights.shape[1])
    weights = weights.repeat_interleave(copies, 1).unsqueeze(1) / copies
    gap, centred = (fitted - true).nan_to_num(0), (true - weights @ true).nan_to_num(0)
    shift, chance = weights @ gap, (weights.square() @ gap.square() * copies).sqrt()
    variance = (weights @ centred.square()).clamp(min=1)
    spread = torch.log1p((weights @ (gap * (2 * centred + gap)) / variance).clamp(min=-0.9)) / 2
    excess = torch.log1p(weights @ gap.square()) / 2  # Rare, large errors are no chance.
    shift, spread = (
        v.sign() * (v.square() - chance.square()).clamp(min=0).sqrt() for v in (shift, spread)
    )
    spread = torch.where(spread.abs() > excess, spread, excess)
    loss = torch.hypot(_BY_SHIFT * shift, _BY_SPREAD * spread).clamp(max=1)
    return Errors.of_moments(1 - loss[:, 0], spread[:, 0], shift[:, 0])


def _of_parts(fit: NestedFit, watch: Watch, own: Tensor, most: int) -> Errors:
    """What the errors of q(g), whose weights are ``own``, and of q(b | g) do to each quantity."""
    (first, truth, own), (second, weights) = _reweighed(fit, own, most), _paired(fit, most)
    # One run of the model serves both.
    values, resolution = watch(torch.cat([first, second], 1))
    values, pairs = values.tensor_split([first.shape[1]], 1)
    centred = values - truth.unsqueeze(1) @ values
    sd = (truth.unsqueeze(1) @ centred.square_() + resolution.square()).sqrt()
    errors = compare(values, truth, own, torch.ones_like(own[:, :1]), resolution)
    return errors.plus(_of_polynomials(pairs / sd, weights))


def nested_quantities(
    fit: NestedFit, target: Target, description: Description, seed: int
) -> Quantities:
    """What the model reports, and if that leaves out the data, thin and wide directions."""
    order, like = fit.marginal.order, fit.conditional.base
    rows = like.new_zeros(len(like), 0, len(order))
    if description.reported is None or not description.reported.covers_the_data:
        count = min(len(order), _MOST_FOR_AXES)
        some = order[torch.linspace(0, len(order) - 1, count, device=order.device).long()]
        some = torch.cat([fit.marginal.shared, some]).unique()
        points = NESTED.even_draws(fit.q, 512 if len(order) < 20_000 else 256, seed)[..., some]
        even = torch.full_like(points[..., 0], 1 / points.shape[1])
        axes = principal_axes(Moments.of(points, even))
        rows = axes.new_zeros(*axes.shape[:2], len(order)).index_copy(2, some, axes)
    return Quantities(rows, rows.new_zeros(rows.shape[:2]), target, description)


def check_nested(
    fit: NestedFit, target: Target, description: Description, dtype: torch.dtype, budget: Budget
) -> Report:
    """The report on fits that are to be cast to ``dtype``."""
    quantities = nested_quantities(fit, target, description, budget.seed)
    q, sample, watch = fit.q, fit.draws.sample, _watch(fit, quantities)
    shared, p = fit.marginal.shared, len(q.order)
    # Each fitted covariance adds noise to the weights, which too few draws would show as an error.
    most = min(_MOST_DRAWS, max(_FEWEST_DRAWS, len(shared) ** 2, _WORK // target.width))
    log_fit = fit.shared.family.rough_log_prob(q.shared, sample.points)
    own = _held_down(log_fit - sample.log_proposal, sample.weights)
    final_k = pareto_k(
        (sample.weights / own).log().where(own > _LIGHTEST / own.shape[1], -math.inf)
    )
    with seeded(budget.stream(Stream.NESTED_CHECK), q.like.device):
        watched = _of_parts(fit, watch, own, most)

    # Locals that were not watched are taken to be like those that were.
    errors = watch.for_all(
        watched, watched.accuracy[:, len(shared) : watch.coordinates.shape[1]].mean(1)
    )
    errors.place(
        shared, fit.shared.errors.columns(slice(len(shared))).worse(errors.columns(shared))
    )
    loss = torch.zeros_like(errors.accuracy).index_copy(1, fit.marginal.local, fit.draws.misfit)
    errors = errors.plus(Errors.of_accuracy(1 - loss))

    few = sample.ess < min(_AMPLE_SIZE, sample.points.shape[1] / 2)
    heavy = (sample.pareto_k > PARETO_K_LIMIT) & few
    lost = (own * fit.draws.undefined).sum(1) > _MOST_UNDEFINED
    doubtful = heavy | (sample.size < _LEAST_SIZE) | lost
    coarse = is_lost_in(dtype, q.like, fit.draws.located.outer.at.peak_sd[:, 0])
    coarse |= is_lost_in(dtype, q.shared.mean, q.shared.stddev)
    flags = poor_flags(errors, p) | sample.flags | fit.shared.answer.flags | Flag.COLLAPSED
    flags |= (
        doubtful * Flag.UNRELIABLE_MOMENTS | coarse * Flag.LOW_PRECISION | fit.draws.located.flags
    )
    tensors = [v.flatten(1) for v in NESTED.to_tensors(q).values() if v.is_floating_point()]
    finite = torch.stack([(0 * v.to(dtype)).sum(1) for v in tensors]).isfinite().all(0)
    diagnostics = Diagnostics(
        errors,
        sample.ess,
        sample.pareto_k,
        final_k,
        sample.log_evidence,
        fit.evaluations,
        sample.log_weights,
    )
    return Report(torch.where(finite, Status.OK, Status.NON_FINITE), flags, diagnostics)
