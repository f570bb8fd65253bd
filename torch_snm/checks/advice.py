"""Words for each failure and doubt: the cause or the worst quantity, then a remedy that suits."""

import functools
import math

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.report import POOR
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import NESTED

# The least errors worth telling in words: a log ratio of sds, and a shift in sds.
_NOTABLE_SPREAD, _NOTABLE_SHIFT = 0.08, 0.1
# Larger errors than this are not measured to any digit.
_VAST = 100
_MISFIT = POOR | Flag.POOR_JOINT
LOW_PRECISION = (
    "The posterior is too narrow or too wide for its dtype. Use float64, or centre and scale the "
    "data."
)
_DOUBTS = {
    Flag.CUT_SHORT: (
        "The fit was cut short by time_limit. It is only the best so far, which may be no more "
        "than the starting point. Raise the limit."
    ),
    Flag.SEPARATED: (
        "The data show separation, so only the prior bounds some coefficients. Use a smaller "
        "prior_scale, or drop the separating predictor."
    ),
    Flag.MULTIMODAL: (
        "The posterior is multimodal, and the fit may cover only one mode. If the modes differ by "
        "labels or signs, constrain those; mcmc stays in the modes that it starts from. A wide "
        "plateau beside the peak counts as a mode; a less vague prior removes it."
    ),
    Flag.UNRELIABLE_MOMENTS: (
        "The moments are unreliable (Pareto k {pareto_k:.2f}, effective sample size {ess:,.0f})"
        "{unmixed}. Raise budget{or_mcmc}."
    ),
    Flag.POOR_JOINT: (
        "The joint shape fits poorly (Pareto k of the fit {final_pareto_k:.2f}), so do not trust "
        "functions of several parameters."
    ),
    Flag.GAUSSIAN_FALLBACK: (
        "No skew-normal matches these statistics, so the fit falls back to a Gaussian. Pass "
        "infeasible='shrink' to keep as much skew as fits."
    ),
    Flag.LOW_PRECISION: LOW_PRECISION,
}
DOUBTS = Flag(sum(_DOUBTS)) | POOR
SEPARATION = _DOUBTS[Flag.SEPARATED]
UNCHECKED = "Converged, but unchecked: this method takes no draws. Pass check=True to check it."

NOTES = {
    Flag.NO_MODE: "no mode found",
    Flag.SAMPLED: "importance sampling",
    Flag.EP_BASE: "EP base",
    Flag.VB_BASE: "Gaussian VB base",
    Flag.RECENTRED: "re-centred rounds",
    Flag.TEMPERED: "Hamiltonian chains",
    Flag.COLLAPSED: "locals integrated out",
    Flag.COMPARED: "families compared",
    Flag.MODES_COVERED: "rival modes covered",
    Flag.REFEREED: "checked by chains",
    Flag.REMATCHED: "matched again to the chains",
    Flag.UNDEFINED_DRAWS: "undefined draws given zero weight",
    Flag.SHRUNK: "skew shrunk",
    Flag.DEPENDENCE_LIMITED: "dependence limited",
}

FAILURES = {
    Status.NON_FINITE_START: (
        "The log density or its derivatives are not finite at init. Check the data for missing or "
        "impossible values. Start inside the support and away from kinks; if no start helps, look "
        "for a term that overflows or is undefined, such as a log of 0."
    ),
    Status.MAX_STEPS: (
        "The search ran out of steps, with {name} moving most. Raise max_steps, or check that the "
        "posterior is proper."
    ),
    Status.STALLED: (
        "The search stalled, with {name} moving most: the density is unbounded there, or its "
        "peak is a kink, lies on a boundary or is lost in rounding. Write it smoothly and on an "
        "unconstrained scale, with a proper prior."
    ),
    Status.FLAT: (
        "The posterior is flat along {name}, to the precision of the arithmetic: the data do not "
        "identify it, and its prior is improper or too wide. Give {name} a narrower, proper prior, "
        "or remove it."
    ),
    Status.IMPROPER: (
        "The posterior is improper: it is flat or unbounded along {name}. Give {name} a proper "
        "prior, or remove it."
    ),
    Status.NON_FINITE: (
        "The estimate is not finite. Check that the log density is finite around its mode, and "
        "that the posterior is proper."
    ),
    Status.INVALID_DATA: "The data hold missing or impossible values. Correct or drop those rows.",
    Status.NO_CONDITIONAL: (
        "The locals, such as {name}, have no peak given the shared parameters. Check that each has "
        "a proper prior, name other sites with local=, or use another family."
    ),
    Status.WORKER_LOST: (
        "Every worker that took this problem died. Lower memory, give the workers more of it, or "
        "fit the problem alone to see the cause."
    ),
}

NEEDS_MODE = (
    " Method {method!r} needs a mode. If the posterior is proper but has none, use "
    "method='auto', which does not."
)


@functools.cache
def in_brief(status: int, flags: int, family: str, compared: tuple[str, ...]) -> str:
    """A verdict in a few words, with the other families that were ``compared``."""
    doubts = [str(flag.name) for flag in Flag(flags) & DOUBTS]
    names = doubts if status == Status.OK else [f"failed: {Status(status).name}"]
    words = ", ".join(names).replace("_", " ").lower() or "good"
    others = " and ".join(name for name in compared if name != family)
    others = others.replace(" and ", ", ", max(0, others.count(" and ") - 1))
    return f"{words}, with {family} preferred to {others}" if others else words


def _about(size: float) -> str:
    return f"about {size:.1f}" if size < _VAST else f"over {_VAST}"


def fault(name: str, row: Tensor) -> str:
    """How the quantity ``name`` is off, from its row of ``Errors``."""
    errors = Errors(*row.view(-1, 1, 1))
    numbers = torch.cat([row, errors.faults().flatten()]).tolist()
    accuracy, _, spread, shift, low, high, _, wide, *tails = numbers
    if wide > 1 or (abs(spread) > max(_NOTABLE_SPREAD, abs(shift)) and max(tails) < 1):
        way = "wide" if spread > 0 else "narrow"
        how = f"it is {_about(math.exp(abs(spread)))} times too {way}"
    elif max(tails) > 1:
        point, error = ("2.5%", low) if tails[0] > tails[1] else ("97.5%", high)
        how = f"its {point} point is {_about(abs(error))} sd too {'high' if error > 0 else 'low'}"
    elif abs(shift) > _NOTABLE_SHIFT:
        how = f"it is about {abs(shift):.1g} sd too {'high' if shift > 0 else 'low'}"
    else:
        how = "it has the wrong shape"
    return f"Poor fit for {name}: {how} (estimated accuracy {accuracy:.0%})."


def _remedy(flags: int, method: str, family: str) -> str:
    if method != "auto":
        return "Use method='auto' with family='auto', which picks a richer family where needed."
    if family == NESTED.name:
        return "Call mcmc for exact draws, which start from this fit; or try other sites as local=."
    if not flags & Flag.COMPARED:
        return "Pass family='auto', which picks a richer family where needed, or call mcmc."
    return "No family fits better. Call mcmc for exact draws, which start from this fit."


def doubts(flags: int, worst: str, method: str, family: str, facts: dict[str, float]) -> str:
    """The warning for a single fit, given the words for its ``worst`` quantity."""
    curable = flags & Flag.MULTIMODAL and not flags & (Flag.COMPARED | Flag.COLLAPSED)
    misfit = (flags & _MISFIT or curable) and not flags & Flag.CUT_SHORT
    remedy = _remedy(flags, method, family) if misfit else ""
    words = {**facts, "or_mcmc": "" if "mcmc" in remedy else ", or call mcmc for exact draws"}
    refereed = flags & Flag.REFEREED and flags & Flag.COLLAPSED
    unmixed = ": the chains that check them did not mix, or found a long tail"
    words["unmixed"] = unmixed if refereed else ""
    texts = [text.format(**words) for flag, text in _DOUBTS.items() if flags & flag]
    texts.insert(bool(flags & (Flag.SEPARATED | Flag.MULTIMODAL)), worst * bool(flags & POOR))
    return " ".join(filter(None, [*texts, remedy]))
