"""One chunk of the user's problems: into the plan's records, through the plan, and into columns."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_snm.checks.quantities import quantity_names, with_picks
from torch_snm.engines.methods import ADJUSTMENTS, GLM_METHODS
from torch_snm.engines.protocol import Problem, Request
from torch_snm.estimators.batches import Record, positions
from torch_snm.estimators.budget import Budget, Stream
from torch_snm.estimators.status import Status
from torch_snm.families.table import NESTED, draws_from
from torch_snm.fitting.columns import Columns, Form, place
from torch_snm.fitting.options import MAX_DIMENSION, Options
from torch_snm.fitting.restarts import leave_plateaus
from torch_snm.linalg.factors import widen
from torch_snm.planning.plan import PLAN
from torch_snm.planning.runner import run_plan
from torch_snm.runtime import clock
from torch_snm.targets.description import Description
from torch_snm.targets.protocol import Target

# Draws at which a record is compared with the model. A method without draws has few runs to spare.
_COMPARED, _COMPARED_WITHOUT_DRAWS = 32, 6
_RECORD_LEFT = "a record of the model (disagreed with it at the fit's draws, so the model was run)"


@dataclass
class Job(Record):
    """Problems as the user gave them."""

    target: Target
    start: Tensor
    base_factor: Tensor | None = None
    description: Description = field(default_factory=Description)
    deadline: clock.Deadline | None = None

    def request(self, options: Options) -> Request:
        method = (GLM_METHODS if self.base_factor is None else ADJUSTMENTS)[options.method]
        return Request(
            method,
            options.flat_families,
            options.may_nest,
            must_nest=options.family == NESTED.name or self.start.shape[-1] > MAX_DIMENSION,
            remedy=options.remedy,
            draws=method.draws or options.check,
            dtype=self.start.dtype,
        )

    def draws(self, options: Options) -> bool:
        return self.request(options).draws

    def quantities(self, options: Options) -> tuple[str, ...]:
        """The names of what the verdict looks at, beyond the coordinates."""
        names = quantity_names(self.target, self.description, self.start.shape[-1])
        return names if self.draws(options) else ()

    def form(self, options: Options) -> Form:
        return Form(self.request(options), len(self.quantities(options)))

    def unsolved(self, options: Options, status: Status, flags: int = 0) -> Columns:
        """The columns of problems that no engine got to."""
        zero = torch.zeros_like(self.start[:, 0], dtype=torch.long)
        verdict = {"status": zero + status, "flags": zero + flags, "culprit": zero}
        return self.form(options).placeholder(self.start) | verdict


def _misrecorded(columns: Columns, problem: Problem, budget: Budget) -> Tensor:
    """The problems whose record, if one stood in for the model, differs from it at the fit."""
    if not problem.target.is_replayed:
        return problem.index[:0]
    size = _COMPARED if problem.request.draws else _COMPARED_WITHOUT_DRAWS
    draws = draws_from(columns, size, budget.stream(Stream.TRACE_CHECK))
    return positions(~problem.target.agrees_with_model(draws))


@torch.inference_mode(False)
@torch.no_grad()
def solve(job: Job, options: Options) -> Columns:
    """Fit every problem of ``job``. A failure is a status, never an exception."""
    start = widen(job.start.to(options.device or job.start.device))
    target = job.target.prepared(start).for_batch(start)
    target.draws_dtype = options.draws_dtype
    if job.base_factor is None:
        start = target.off_kinks(start)
    problem = Problem(
        torch.arange(len(start), device=start.device),
        target,
        job.target,
        start,
        with_picks(job.description, target, start),
        job.request(options),
        None if job.base_factor is None else job.base_factor.to(start),
    )
    budget, form = options.as_budget(job.deadline), job.form(options)
    with clock.until(budget.deadline):
        columns = form.columns(run_plan(PLAN, problem, budget))
        if len(wrong := _misrecorded(columns, problem, budget)):
            some = problem.take(wrong)
            some = replace(some, index=problem.index[: len(wrong)], target=some.target.untraced())
            again = form.columns(run_plan(PLAN, some, budget), _RECORD_LEFT)
            if len(wrong) == len(start):
                columns.clear()
            place(columns, wrong, again, len(start))
            problem = replace(problem, target=target.untraced())
        leave_plateaus(columns, problem, form, budget)
    home, dtype = job.start.device, job.start.dtype
    return {k: v.to(home, dtype if v.is_floating_point() else v.dtype) for k, v in columns.items()}
