"""Words for a verdict: the worst quantity, how it is off, and a remedy that suits the fit."""

import math

from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.estimators.status import Flag
from torch_snm.families.table import FAMILIES

POOR = Flag.POOR_MARGINS | Flag.POOR_QUANTITIES
_MISFIT = POOR | Flag.POOR_JOINT
_DOUBTS = {
    Flag.CUT_SHORT: "The fit was cut short by time_limit, and is only the best so far. Raise it.",
    Flag.SEPARATED: (
        "The data show separation, so only the prior bounds some coefficients. Use a smaller "
        "prior_scale, or drop the separating predictor."
    ),
    Flag.MULTIMODAL: (
        "The posterior is multimodal: different starts reached different modes, and the fit may "
        "cover only one. Order exchangeable components, or use MCMC."
    ),
    Flag.UNRELIABLE_MOMENTS: (
        "The moments are unreliable (Pareto k {pareto_k:.2f}, effective sample size {ess:,.0f}). "
        "Raise budget, and check for heavy tails."
    ),
    Flag.POOR_JOINT: (
        "The joint shape fits poorly (Pareto k of the fit {final_pareto_k:.2f}), so do not trust "
        "functions of several parameters."
    ),
    Flag.GAUSSIAN_FALLBACK: (
        "No skew-normal matches these statistics, so the fit falls back to a Gaussian. Pass "
        "infeasible='shrink' to keep as much skew as fits."
    ),
    Flag.LOW_PRECISION: (
        "The posterior is too narrow or too wide for its dtype. Use float64, or centre and scale "
        "the data."
    ),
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
    Flag.TEMPERED: "tempering",
    Flag.COLLAPSED: "locals integrated out",
    Flag.COMPARED: "families compared",
    Flag.MODES_COVERED: "rival modes covered",
    Flag.UNDEFINED_DRAWS: "undefined draws given zero weight",
    Flag.SHRUNK: "skew shrunk",
    Flag.DEPENDENCE_LIMITED: "dependence limited",
}


def fault(name: str, row: Tensor) -> str:
    """How the quantity ``name`` is off, from its row of ``Errors``."""
    findings = Errors(*row.view(-1, 1, 1))
    accuracy, _, spread, shift, low, high = row.tolist()
    _, wide, *tails = findings.faults().flatten().tolist()
    if wide > 1 or (abs(spread) > max(0.08, abs(shift)) and max(tails) < 1):
        way = "wide" if spread > 0 else "narrow"
        how = f"it is about {math.exp(abs(spread)):.1f} times too {way}"
    elif max(tails) > 1:
        point, error = ("2.5%", low) if tails[0] > tails[1] else ("97.5%", high)
        how = f"its {point} point is about {abs(error):.1f} sd too {'high' if error > 0 else 'low'}"
    elif abs(shift) > 0.1:
        how = f"it is about {abs(shift):.1g} sd too {'high' if shift > 0 else 'low'}"
    else:
        how = "it has the wrong shape"
    return f"Poor fit for {name}: {how} (estimated accuracy {accuracy:.0%})."


def _remedy(flags: int, method: str, family: str) -> str:
    if method != "auto":
        return "Use method='auto' with family='auto', which picks a richer family where needed."
    if own := FAMILIES[family].remedy:
        return own
    if not flags & Flag.COMPARED:
        return "Pass family='auto', which picks a richer family where needed."
    return "No family fits better. Correct the draws by resampling, or use NUTS."


def doubts(flags: int, worst: str, method: str, family: str, facts: dict[str, float]) -> str:
    """The warning for a single fit, given the words for its ``worst`` quantity."""
    texts = [text.format(**facts) for flag, text in _DOUBTS.items() if flags & flag]
    texts.insert(bool(flags & (Flag.SEPARATED | Flag.MULTIMODAL)), worst * bool(flags & POOR))
    curable = flags & Flag.MULTIMODAL and not flags & (Flag.COMPARED | Flag.COLLAPSED)
    if (flags & _MISFIT or curable) and not flags & Flag.CUT_SHORT:
        texts.append(_remedy(flags, method, family))
    return " ".join(filter(None, texts))
