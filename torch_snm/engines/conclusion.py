"""From a problem's mode and draws to its columns: the flat families' match, and its checks."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_snm.checks.quantities import Quantities
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.engines.methods import Method, Problem, estimate
from torch_snm.engines.selection import LARGEST_MIXTURE, Candidate, choose, judged
from torch_snm.estimators.draws import stream
from torch_snm.estimators.mode.multistart import covering_modes
from torch_snm.estimators.sampling.assessment import joint_diagnostics
from torch_snm.estimators.sampling.clusters import Clusters
from torch_snm.estimators.sampling.escalation import round_size
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.mixture_draws import enriched
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.protocol import Estimate, FlatFamily
from torch_snm.fitting.columns import Columns, Part, placeholder, stored, verdict_columns
from torch_snm.fitting.options import Options
from torch_snm.linalg.factors import diagonal, select
from torch_snm.matching import schemes
from torch_snm.runtime import clock

# Elements of the model's work up to which the verdict looks at every draw.
_CHEAP = 1 << 22


def _matched(family: FlatFamily, answer: Estimate, options: Options, dtype: torch.dtype) -> Columns:
    q, shrinkage = answer.distribution, answer.shrinkage
    tensors = family.to_tensors(q)
    finite = sum(value.to(dtype).flatten(1).sum(-1) for value in tensors.values()).isfinite()  # type: ignore[union-attr]
    flags = answer.flags | (shrinkage < 1) * Flag.SHRUNK | (shrinkage == 0) * Flag.GAUSSIAN_FALLBACK
    loc, spread = family.finest_scale(q)
    # Third moments and derivatives overflow or vanish outside this range.
    lost = (spread < 8 * torch.finfo(dtype).eps * loc.abs()) | (spread.log10().abs() > 100)
    flags |= lost.any(-1) * Flag.LOW_PRECISION
    status = torch.where(finite, answer.status, Status.NON_FINITE)
    return stored(tensors, options) | {"shrinkage": shrinkage, "flags": flags, "status": status}


def _diagnostics(problem: Problem, fit: Candidate, options: Options) -> Columns:
    sample, p = fit.sample, problem.start.shape[-1]
    draws = min(512, round_size(p, 0, options.budget), max(64, sample.points.shape[1] // 4))
    own = fit.family.quasi_draws(fit.answer.distribution, draws, stream(options.seed or 0, 3))
    final_k, log_weights = joint_diagnostics(problem.target, *own)
    # The typical log weight falls short of the evidence by about KL(q, posterior).
    shortfall = sample.log_evidence - log_weights.sort(-1).values[:, (draws - 1) // 2]
    misshapen = (shortfall > 0.3 + 0.1 * p) & (final_k > PARETO_K_LIMIT)
    columns = verdict_columns(fit.errors, p)
    columns["flags"] |= sample.flags | misshapen * Flag.POOR_JOINT
    if len(problem.start) == 1:
        columns["log_weights"] = sample.log_weights
    columns |= {"ess": sample.ess, "pareto_k": sample.pareto_k, "final_pareto_k": final_k}
    return columns | {
        "log_evidence": sample.log_evidence,
        "evaluations": sample.evaluations + draws,
    }


def _candidates(
    method: Method, problem: Problem, options: Options, sample: Sample, tick: Callable[[int], None]
) -> Iterator[Candidate]:
    seed, p = options.seed or 0, problem.start.shape[-1]
    quantities = Quantities.of(problem.given, problem.target, problem.description, sample.moments)
    most = max(
        512,
        _CHEAP // problem.target.width,
        int(sample.points.shape[1] * (sample.flags[0] & Flag.RECENTRED != 0)),
    )
    evidence = ReferenceDraws.of(quantities, sample, most if problem.description.reported else None)
    if not method.calibrated:
        (family,), answer = options.flat_families, estimate(method, problem, options, sample)
        yield judged(family, answer, sample, evidence, seed)
        return

    def enrich(index: Tensor) -> tuple[Sample, ReferenceDraws]:
        clock.stage("drawing for a mixture")
        own = problem.take(index)
        *modes, covered = covering_modes(
            own.target, own.start, own.mode, own.multimodal, stream(seed, 4)
        )
        larger, held_out = enriched(
            own.target, sample.take(index), Clusters(*modes), own.multimodal, stream(seed, 8), tick
        )
        larger.flags = larger.flags | covered * Flag.MODES_COVERED
        return larger, ReferenceDraws.of(quantities.take(index), held_out)

    first, *others = options.flat_families
    families = [
        first,
        *(family for family in others if p <= LARGEST_MIXTURE or not family.flexible),
    ]
    yield from choose(families, sample, evidence, enrich, options.remedy, seed, problem.multimodal)


def unfinished(
    problem: Problem, options: Options, quantities: int | None, flags: Tensor
) -> Columns:
    """With no time for more: the Gaussian at the search's last point, unchecked."""
    mode, precision = problem.mode, problem.mode.precision
    sd = diagonal(mode.neg_hessian).abs().rsqrt().nan_to_num(1, 1)
    gaussian = Estimate(
        *schemes.gaussian(mode.point, select(precision.definite, precision.factor, sd.diag_embed()))
    )
    family = options.flat_families[0]
    answer = family.from_match(gaussian, lambda: torch.zeros_like(sd), options.remedy)
    columns = placeholder(mode.point, options, quantities) | _matched(
        family, answer, options, sd.dtype
    )
    started = mode.status != Status.NON_FINITE_START
    return columns | {"status": columns["status"].where(started, mode.status), "flags": flags}


def conclude(
    method: Method,
    problem: Problem,
    options: Options,
    sample: Sample | None,
    dtype: torch.dtype,
    tick: Callable[[int], None],
) -> Iterator[Part]:
    """The columns of ``problem``, in a part for each family that some of it gets."""
    if sample is None:
        columns = _matched(
            options.flat_families[0], estimate(method, problem, options, None), options, dtype
        )
        yield torch.arange(len(problem.start), device=problem.start.device), columns
        return
    clock.stage("matching and checking")
    for fit in _candidates(method, problem, options, sample, tick):
        own = problem if len(fit.index) == len(problem.start) else problem.take(fit.index)
        columns = _matched(fit.family, fit.answer, options, dtype)
        checks = _diagnostics(own, fit, options)
        multimodal = own.multimodal & (fit.sample.flags & Flag.MODES_COVERED == 0)
        checks["flags"] |= columns["flags"] | multimodal * Flag.MULTIMODAL
        checks["flags"] |= (len(options.flat_families) > 1) * Flag.COMPARED
        if method.draws:
            status = sample.status[fit.index]
            columns["status"] = columns["status"].where(status == Status.OK, status)
        yield fit.index, columns | checks
