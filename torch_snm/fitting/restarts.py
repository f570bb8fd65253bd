"""Fitting again where a fit's mode turns out to be on a plateau, beside higher ground."""

import math
from dataclasses import replace

import torch

from torch_snm.engines.protocol import Problem
from torch_snm.estimators.batches import positions
from torch_snm.estimators.budget import Budget
from torch_snm.estimators.mode.multistart import NOTABLE
from torch_snm.estimators.mode.plateaus import off_plateaus
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import draws_from
from torch_snm.fitting.columns import Columns, Form, place
from torch_snm.planning.plan import PLAN
from torch_snm.planning.runner import run_plan
from torch_snm.runtime import clock

# Leaving one plateau can show the edge of another.
_MOST_RESTARTS = 4
# Two fits are alike if their evidence agrees to these nats, and their sds to this factor.
_SAME_EVIDENCE, _SAME_SPREAD, _DRAWS = 0.2, 1.5, 512
_LEFT = "a first start (ended on a plateau, so the fit began again past its edge)"


def _are_alike(first: Columns, second: Columns, seed: int) -> bool:
    if not (first["log_evidence"] - second["log_evidence"]).abs() < _SAME_EVIDENCE:
        return False
    one, other = (draws_from(columns, _DRAWS, seed).std(1) for columns in (first, second))
    return bool((one / other).log().abs().max() < math.log(_SAME_SPREAD))


def _restarted(old: Columns, problem: Problem, form: Form, budget: Budget, left: int) -> Columns:
    """One problem's ``old`` fit, or one from its new start if that is heavier."""
    spent = int(old["evaluations"])
    if not left or clock.out_of_time() or (budget.strict and 2 * spent > budget.evaluations):
        return old | {"flags": old["flags"] | Flag.MULTIMODAL}
    new = form.columns(run_plan(PLAN, problem, budget.less(spent)), _LEFT)
    total = {"evaluations": new["evaluations"] + spent}
    if new["status"] != Status.OK or new["flags"] & Flag.CUT_SHORT:
        return old | total | {"flags": old["flags"] | Flag.MULTIMODAL}
    lead = float(new["log_evidence"] - old["log_evidence"])
    if not lead > -math.log(NOTABLE):
        kept = new if lead > 0 else old
        rivalled = not lead < math.log(NOTABLE) and not _are_alike(old, new, budget.seed)
        return kept | total | {"flags": kept["flags"] | rivalled * Flag.MULTIMODAL}
    index, start = off_plateaus(problem.target, new["mode"])
    if not len(index):
        return new | total
    return _restarted(new | total, replace(problem, start=start), form, budget, left - 1)


def leave_plateaus(columns: Columns, problem: Problem, form: Form, budget: Budget) -> None:
    """Replace in ``columns`` the fits of ``problem`` that a better start improves on."""
    if not (problem.request.method.draws and problem.target.may_level_off):
        return
    fitted = positions((columns["status"] == Status.OK) & (columns["flags"] & Flag.CUT_SHORT == 0))
    if not len(fitted):
        return
    try:
        with clock.enforced():
            index, starts = off_plateaus(problem.target.take(fitted), columns["mode"][fitted])
    except clock.OutOfTime:
        flags = columns["flags"]
        columns["flags"] = flags.index_copy(0, fitted, flags[fitted] | Flag.CUT_SHORT)
        return
    for i, start in zip(fitted[index].tolist(), starts.split(1), strict=False):
        at, total = slice(i, i + 1), len(problem.index)
        one = replace(problem.take(at), index=torch.zeros_like(problem.index[:1]), start=start)
        best = _restarted({k: v[at] for k, v in columns.items()}, one, form, budget, _MOST_RESTARTS)
        if total == 1:
            columns.clear()
        place(columns, at, best, total)
