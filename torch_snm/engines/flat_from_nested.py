"""A flat family that the user named, fitted to the draws of a nested fit."""

import dataclasses
import math
from collections.abc import Iterator

import torch

from torch_snm.checks.report import CURABLE
from torch_snm.engines import flat
from torch_snm.engines.flat import AtMode
from torch_snm.engines.protocol import Candidate, Problem
from torch_snm.engines.refereed import Refereed
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.draws import power_of_two
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.sampling.pool import unweighted_sample, weighted_sample
from torch_snm.estimators.status import Flag
from torch_snm.families.table import NESTED
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.protocol import Target

SMALL = 64
"""Up to this many coordinates, a joint fit is quick to try."""
# Newton steps toward the joint mode, which a flat fit only reports; four times as many if small.
_STEPS_FROM_CENTRE = 12
# Draws for a flat family, and those of the pilot that shows whether their weights hold.
_FLAT_DRAWS, _PILOT_DRAWS = 1 << 14, 512
_PILOT_EFFICIENCY, _LEAST_EFFICIENCY = 0.3, 0.25


def flat_candidates(best: Refereed, problem: Problem, budget: Budget) -> Iterator[Candidate]:
    """For one problem, whose ``best`` nested fit only supplies the draws."""
    sample = _draws(best, problem, budget.less(flat.reserve(problem, budget)))
    centred = dataclasses.replace(problem, start=sample.moments.mean)
    steps = _STEPS_FROM_CENTRE * (4 if problem.dimension <= SMALL else 1)
    yield from flat.from_draws(AtMode.search(centred, budget, steps, False), sample, budget)


def _joint_sample(best: Refereed, target: Target, size: int, seed: int) -> Sample:
    """The fit's own draws, weighted toward the whole posterior."""
    shared, log_shared = best.shared.family.quasi_draws(best.shared.answer.distribution, size, seed)
    with seeded(seed, shared.device):
        points, log_local = best.q.given(shared[0], score=True)
    return weighted_sample(points[None], target.value(points[None]), log_shared + log_local)


def _draws(best: Refereed, problem: Problem, budget: Budget) -> Sample:
    """The nested fit's draws, weighted if the weights hold."""
    report = best.report
    found, seed = report.diagnostics, budget.stream(Stream.FLAT_FROM_NESTED)
    assert found is not None
    assert found.log_weights is not None
    size, sample = max(_FLAT_DRAWS, power_of_two(4 * problem.dimension)), None
    if budget.allows(size + _PILOT_DRAWS) >= size + _PILOT_DRAWS:
        sample = _joint_sample(best, problem.target, _PILOT_DRAWS, seed)
        if sample.ess > _PILOT_EFFICIENCY * _PILOT_DRAWS:
            sample = _joint_sample(best, problem.target, size, seed)
    if sample is None or sample.ess < _LEAST_EFFICIENCY * size:
        sample = unweighted_sample(NESTED.even_draws(best.q, size, seed)[None], found.ess)
        sample.log_evidence, sample.pareto_k = found.log_evidence, found.pareto_k
        sample.evaluations = 0 * found.evaluations
        sample.log_weights = found.log_weights
    # These draws hug a funnel, so they cannot show what a flat fit puts outside it.
    sample.log_proposal = torch.full_like(sample.weights, math.nan)
    sample.evaluations = sample.evaluations + found.evaluations
    doubted = report.flags & (CURABLE & ~Flag.MULTIMODAL) != 0
    sample.flags = (
        doubted * Flag.UNRELIABLE_MOMENTS | report.flags & Flag.MULTIMODAL | Flag.COLLAPSED
    )
    return sample
