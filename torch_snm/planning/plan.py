"""Fitting one chunk of problems: by the nested route, or by mode, draws, match and checks."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_snm.checks.quantities import quantity_names
from torch_snm.engines.conclusion import conclude, unfinished
from torch_snm.engines.methods import ADJUSTMENTS, GLM_METHODS, Method, Problem
from torch_snm.engines.nested import NestedRoute
from torch_snm.estimators.batches import Record, count, true_first
from torch_snm.estimators.draws import stream
from torch_snm.estimators.mode.multistart import heaviest_mode
from torch_snm.estimators.mode.newton import find_mode, least_determined
from torch_snm.estimators.mode.separation import is_separated
from torch_snm.estimators.sampling.escalation import Effort, posterior_samples
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.estimators.status import Flag, Status
from torch_snm.fitting.columns import Columns, Part, merged, place, placeholder
from torch_snm.fitting.options import Options
from torch_snm.linalg.factors import widen
from torch_snm.runtime import clock
from torch_snm.targets.description import Description
from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.glm import GLMTarget
from torch_snm.targets.protocol import Target
from torch_snm.targets.recording import replayed

Tick = Callable[[int], None]
# Newton steps: in all, before the nested route is tried, and from a nested fit's centre.
_STEPS, _IMPATIENT_STEPS, _STEPS_FROM_CENTRE = 200, 25, 12


@dataclass
class Job(Record):
    """Problems as the user gave them."""

    target: Target
    start: Tensor
    base_factor: Tensor | None = None
    description: Description = field(default_factory=Description)
    deadline: clock.Deadline | None = None

    def method(self, options: Options) -> Method:
        return (GLM_METHODS if self.base_factor is None else ADJUSTMENTS)[options.method]

    def draws(self, options: Options) -> bool:
        return self.method(options).draws or options.check

    def quantities(self, options: Options) -> tuple[str, ...]:
        """The names of what the verdict looks at, beyond the coordinates."""
        names = quantity_names(self.target, self.description, self.start.shape[-1])
        return names if self.draws(options) else ()


def _where(mask: Tensor) -> Tensor:
    return true_first(mask)[: count(mask)[0]]


@dataclass
class _Chunk:
    """Problems in working precision, with their positions in the chunk."""

    job: Job
    target: Target
    start: Tensor
    positions: Tensor

    def take(self, index: Tensor) -> "_Chunk":
        if len(index) == len(self.start):
            return self
        job = self.job.take(index.to(self.job.start.device))
        return _Chunk(job, self.target.take(index), self.start[index], self.positions[index])


def _locate(
    chunk: _Chunk, options: Options, steps: int, rivals: bool = True
) -> tuple[Problem, Columns]:
    """The problems with their modes found, and the columns that this gives."""
    job, target, start = chunk.job, chunk.target, chunk.start
    clock.stage("finding the mode")
    mode = find_mode(target, start, options.max_steps or steps)
    multimodal = torch.zeros_like(mode.status, dtype=torch.bool)
    if rivals and job.draws(options) and not target.log_concave and not clock.out_of_time():
        clock.stage("looking for other modes")
        mode, multimodal = heaviest_mode(target, start, mode, stream(options.seed or 0, 4))
    base_factor = None if job.base_factor is None else job.base_factor.to(start)
    problem = Problem(target, start, base_factor, mode, job.target, job.description, multimodal)
    found = mode.status == Status.OK
    flags = ~found * Flag.NO_MODE
    if isinstance(target, GLMTarget):
        flags |= (found & is_separated(target, mode.point, problem.laplace_factor)) * Flag.SEPARATED
    columns = {"mode": mode.point, "status": mode.status, "flags": flags, "culprit": 0 * flags}
    return problem, {name: value.clone() for name, value in columns.items()}


def _flat(chunk: _Chunk, options: Options, tick: Tick, patient: bool) -> tuple[Columns, Tensor]:
    """The columns by way of a joint mode. Unless ``patient``, also which problems were too hard."""
    job, size = chunk.job, len(chunk.start)
    problem, columns = _locate(chunk, options, _STEPS if patient else _IMPATIENT_STEPS)
    method, status, flags = job.method(options), problem.mode.status, columns["flags"].clone()
    usable = status == Status.OK
    if (job.draws(options) or count(status == Status.MAX_STEPS) != [0]) and clock.out_of_time():
        quantities = len(job.quantities(options)) if job.draws(options) else None
        return columns | unfinished(problem, options, quantities, flags), torch.zeros_like(usable)
    clock.stage("drawing")
    if not method.needs_mode:
        usable = status != Status.NON_FINITE_START
        if options.max_steps is not None:
            usable &= status != Status.MAX_STEPS
    index, hard = _where(usable), torch.zeros_like(usable)
    chosen = problem if len(index) == size else problem.take(index)
    groups: Iterable = [(torch.arange(len(index), device=index.device), None)] * bool(len(index))
    if groups and job.draws(options):
        effort = Effort(
            options.wanted_size,
            options.budget_at(chunk.target.cost, chunk.start.shape[-1]),
            options.seed or 0,
            tick,
            patient,
        )
        groups = posterior_samples(chosen.target, chosen.start, chosen.mode, effort)
    for group, sample in groups:
        if sample is None and job.draws(options):
            hard[index[group]] = True
            continue
        own = chosen.take(group) if sample is not None else chosen
        for some, part in conclude(method, own, options, sample, job.start.dtype, tick):
            if size > 1:
                part.pop("log_weights", None)
            place(columns, index[group[some]], part, size)
    columns["flags"] |= flags
    if count((columns["status"] != Status.OK) & ~hard) != [0]:
        columns["culprit"] = least_determined(problem.mode, problem.start)
    return columns, hard


def _finished(chunk: _Chunk, found: Columns | Sample, options: Options, tick: Tick) -> Columns:
    """One problem's columns from what the nested route brought back."""
    if isinstance(found, dict):
        return found
    centred = dataclasses.replace(chunk, start=found.moments.mean)
    problem, located = _locate(
        centred,
        options,
        _STEPS_FROM_CENTRE * (4 if chunk.start.shape[-1] <= 64 else 1),
        rivals=False,
    )
    ((_, columns),) = conclude(
        chunk.job.method(options), problem, options, found, chunk.job.start.dtype, tick
    )
    return located | columns | {"flags": columns["flags"] | located["flags"]}


def _parts(chunk: _Chunk, options: Options, tick: Tick) -> Iterator[Part]:
    """Each problem takes the cheapest route that serves it. Later parts replace earlier ones."""
    nested = NestedRoute(
        chunk.target, chunk.start, chunk.job.description, options, chunk.job.start.dtype, tick
    )
    whole = chunk
    if nested.possible:
        for route in (nested.attempt, nested.rescue):
            waiting = torch.ones_like(chunk.positions, dtype=torch.bool)
            for i, one in enumerate(chunk.positions.split(1)):
                if (found := route(int(one))) is not None:
                    waiting[i] = False
                    yield one, _finished(whole.take(one), found, options, tick)
            if route == nested.attempt and waiting.any() and nested.possible:
                chunk = chunk.take(_where(waiting))
                columns, waiting = _flat(chunk, options, tick, patient=False)
                yield chunk.positions, columns
            if not waiting.any():
                return
            chunk = chunk.take(_where(waiting))
    columns, _ = _flat(chunk, options, tick, patient=True)
    yield chunk.positions, columns
    yield from nested.better_than(chunk.positions, columns)


@torch.inference_mode(False)
@torch.no_grad()
def solve(job: Job, options: Options, tick: Tick = lambda _: None) -> Columns:
    """Fit every problem of ``job``. A failure is a status, never an exception."""
    start = widen(job.start.to(options.device or job.start.device))
    target, size = job.target.prepared(start), len(start)
    target.draws_dtype = options.draws_dtype
    if size == 1 and isinstance(target, FunctionTarget):
        target = replayed(target, start[0])
    chunk = _Chunk(job, target, start, torch.arange(size, device=start.device))
    with clock.until(job.deadline and job.deadline.take(None)) as deadline:
        columns = merged(list(_parts(chunk, options, tick)), size)
    if deadline is not None and deadline.missed:
        columns["flags"] |= Flag.CUT_SHORT
    if len(failed := _where(columns["status"] != Status.OK)):
        quantities = len(job.quantities(options)) if job.draws(options) else None
        place(columns, failed, placeholder(columns["mode"][failed], options, quantities), size)
    home, dtype = job.start.device, job.start.dtype
    return {k: v.to(home, dtype if v.is_floating_point() else v.dtype) for k, v in columns.items()}
