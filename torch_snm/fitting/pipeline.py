"""Fitting one chunk of problems: mode, draws, match, checks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.estimators.batches import Record, count, true_first
from torch_snm.estimators.draws import stream
from torch_snm.estimators.mode.newton import find_mode, least_determined
from torch_snm.estimators.mode.rivals import heaviest_mode
from torch_snm.estimators.mode.separation import is_separated
from torch_snm.estimators.sampling.assessment import joint_diagnostics, marginal_accuracy
from torch_snm.estimators.sampling.escalation import Effort, posterior_samples, round_size
from torch_snm.estimators.sampling.importance import PARETO_K_LIMIT
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.protocol import Estimate
from torch_snm.families.table import FAMILIES, family_of, to_tensors
from torch_snm.fitting.methods import ADJUSTMENTS, GLM_METHODS, Method, Problem, estimate
from torch_snm.fitting.options import Options
from torch_snm.linalg.factors import select, widen
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target

Columns = dict[str, Tensor]
"""A result as named tensors, each with a leading problem dimension."""

# The estimate sees the margins through coarse bins, so it runs a little high.
LEAST_MEAN_ACCURACY = 0.96
LEAST_ACCURACY = 0.90


@dataclass
class Job(Record):
    """Problems as the user gave them."""

    target: Target
    start: Tensor
    base_factor: Tensor | None = None

    def method(self, options: Options) -> Method:
        return (GLM_METHODS if self.base_factor is None else ADJUSTMENTS)[options.method]

    def draws(self, options: Options) -> bool:
        return self.method(options).draws or options.check


def _placeholder(point: Tensor, family: str, draws: bool) -> Columns:
    """The columns of failed problems: a unit Gaussian at the last point, and worst diagnostics."""
    point = point.nan_to_num(0, 0, 0).clamp(-1e30, 1e30)
    zero = torch.zeros_like(point[:, 0])
    columns = FAMILIES[family].placeholder(point) | {"mode": point, "shrinkage": zero}
    if draws:
        columns |= {"ess": zero, "accuracy": 0 * point, "evaluations": zero.long()}
        columns |= {"pareto_k": zero + math.inf, "final_pareto_k": zero + math.inf}
        columns |= {"log_evidence": zero - math.inf}
    return columns


def _diagnose(problem: Problem, answer: Estimate, sample: Sample, options: Options) -> Columns:
    q, p = answer.distribution, problem.start.shape[-1]
    accuracy = marginal_accuracy(q.marginals(), sample)
    draws = min(512, round_size(p, 0, options.budget))
    own = family_of(q).quasi_draws(q, draws, stream(options.seed or 0, 3))
    final_k, log_weights = joint_diagnostics(problem.target, *own)
    # The typical log weight falls short of the evidence by about KL(q, posterior).
    shortfall = sample.log_evidence - log_weights.median(-1).values
    misshapen = (shortfall > 0.3 + 0.1 * p) & (final_k > PARETO_K_LIMIT)
    poor = (accuracy.mean(-1) < LEAST_MEAN_ACCURACY) | (accuracy.amin(-1) < LEAST_ACCURACY)
    flags = sample.flags | poor * Flag.POOR_MARGINS | misshapen * Flag.POOR_JOINT
    return {
        "flags": flags,
        "ess": sample.ess,
        "pareto_k": sample.pareto_k,
        "final_pareto_k": final_k,
        "log_evidence": sample.log_evidence,
        "accuracy": 100 * accuracy,
        "evaluations": sample.evaluations + draws,
    }


def _conclude(
    method: Method, problem: Problem, options: Options, sample: Sample | None, dtype: torch.dtype
) -> Columns:
    answer = estimate(method, problem, options, sample)
    q, shrinkage = answer.distribution, answer.shrinkage
    columns = to_tensors(q)
    finite = sum(value.to(dtype).flatten(1).sum(-1) for value in columns.values()).isfinite()  # type: ignore[union-attr]
    status = torch.where(finite, answer.status, Status.NON_FINITE)
    flags = answer.flags | (shrinkage < 1) * Flag.SHRUNK | (shrinkage == 0) * Flag.GAUSSIAN_FALLBACK
    loc, spread = family_of(q).finest_scale(q)
    flags |= (spread < 8 * torch.finfo(dtype).eps * loc.abs()).any(-1) * Flag.LOW_PRECISION
    columns |= {"shrinkage": shrinkage, "flags": flags, "status": status}
    if sample is not None:
        columns |= _diagnose(problem, answer, sample, options)
        columns["flags"] |= flags
        if method.draws:
            columns["status"] = status.where(sample.status == Status.OK, sample.status)
    return columns


def _groups(
    problem: Problem, options: Options, draws: bool, tick: Callable[[int], None]
) -> Iterator[tuple[Tensor, Problem, Sample | None]]:
    if not draws:
        yield torch.arange(len(problem.start), device=problem.start.device), problem, None
        return
    effort = Effort(options.wanted_size, options.budget, options.seed or 0, tick)
    for index, sample in posterior_samples(problem.target, problem.start, problem.mode, effort):
        yield index, problem.take(index), sample


def _locate(job: Job, options: Options) -> tuple[Problem, Tensor]:
    """The job in working precision with its modes found, and the flags that this raises."""
    start = widen(job.start.to(options.device or job.start.device))
    target = job.target.prepared(start)
    target.draws_dtype = options.draws_dtype
    mode = find_mode(target, start, options.max_steps or 200)
    if job.draws(options) and not target.log_concave:
        mode, rivalled = heaviest_mode(target, start, mode, stream(options.seed or 0, 4))
        flags = rivalled * Flag.MULTIMODAL
    else:
        flags = torch.zeros_like(mode.status)
    found = mode.status == Status.OK
    base_factor = None if job.base_factor is None else job.base_factor.to(start)
    problem = Problem(target, start, base_factor, mode)
    if isinstance(target, GLMTarget):
        flags |= (found & is_separated(target, mode.point, problem.laplace_factor)) * Flag.SEPARATED
    return problem, flags | ~found * Flag.NO_MODE


@torch.inference_mode(False)
@torch.no_grad()
def solve(job: Job, options: Options, tick: Callable[[int], None] = lambda _: None) -> Columns:
    """Fit every problem of ``job``. A failure is a status, never an exception."""
    method, draws, dtype = job.method(options), job.draws(options), job.start.dtype
    problem, flags = _locate(job, options)
    mode, size = problem.mode, len(job.start)
    blank = _placeholder(mode.point, options.family, draws)
    columns = blank | {"status": mode.status, "flags": torch.zeros_like(flags)}

    usable = mode.status == Status.OK
    if not method.needs_mode:
        usable = mode.status != Status.NON_FINITE_START
        if options.max_steps is not None:
            usable &= mode.status != Status.MAX_STEPS
    (number,) = count(usable)
    positions = true_first(usable)[:number]
    if number:
        chosen = problem if number == size else problem.take(positions)
        for index, group, sample in _groups(chosen, options, draws, tick):
            for name, value in _conclude(method, group, options, sample, dtype).items():
                columns[name] = columns[name].index_copy(0, positions[index], value)
            if size == 1 and sample is not None:
                columns["log_weights"] = sample.log_weights

    columns["flags"] |= flags
    columns["culprit"] = torch.zeros_like(flags)
    failed = columns["status"] != Status.OK
    if count(failed) != [0]:
        columns["culprit"] = least_determined(mode, problem.start)
        columns |= {name: select(failed, value, columns[name]) for name, value in blank.items()}
    home = job.start.device
    return {k: v.to(home, dtype if v.is_floating_point() else v.dtype) for k, v in columns.items()}
