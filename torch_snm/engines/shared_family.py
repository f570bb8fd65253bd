"""Choosing the family of a nested fit's shared parameters."""

from collections.abc import Iterator

from torch_snm.checks.comparison import Errors
from torch_snm.checks.flat import FamilyFit, judged
from torch_snm.checks.quantities import Quantities, principal_axes
from torch_snm.checks.reference import ReferenceDraws
from torch_snm.engines.selection import LARGEST_MIXTURE, Enough, Trial, choose
from torch_snm.estimators.sampling.moments import Sample
from torch_snm.families.mixture import Mixture
from torch_snm.families.table import FLAT, FLOW
from torch_snm.matching.shrinkage import Remedy

# Effective draws for each shared coordinate: for slices across one margin or two, and a search.
_FOR_SLICES, _FOR_MORE_SLICES, _FOR_A_SEARCH = 50, 75, 120
# Slices across one margin cost less than a copula, and so are tried for a smaller gain.
_BEFORE_SLICES = Enough(0.994, 0.988, 0.5)


def _reference(sample: Sample) -> ReferenceDraws:
    axes = principal_axes(sample.moments)
    return ReferenceDraws.of(Quantities(axes, axes.new_zeros(axes.shape[:2])), sample)


def fit_shared(sample: Sample, remedy: Remedy, seed: int) -> Iterator[FamilyFit]:
    """Each family, for the problems of ``sample`` that it suits best."""
    d = sample.points.shape[-1]
    worth = sample.ess / (4 + d)
    sliceable = (worth > _FOR_SLICES) & (d <= LARGEST_MIXTURE)
    trials = [
        Trial(FLAT["msn"]),
        Trial(FLAT["copula"], ~sliceable),
        Trial(Mixture(sliced=1), sliceable, _BEFORE_SLICES),
        Trial(Mixture(sliced=2), sliceable & (worth > _FOR_MORE_SLICES) & (d > 1)),
        Trial(FLAT["mixture"], worth > _FOR_A_SEARCH),
    ]
    found = choose(trials, sample, _reference(sample), None, remedy, seed)
    return (fit for fit, _ in found)


def judged_by_draws(fit: FamilyFit, sample: Sample, seed: int) -> Errors:
    """The errors of a shared family in each coordinate, as the weighted ``sample`` shows them."""
    errors = _reference(sample).judge(fit.family, fit.answer.distribution, seed)
    return errors.columns(slice(sample.points.shape[-1]))


def shared_flow(sample: Sample, remedy: Remedy, seed: int) -> FamilyFit:
    """A flow for one problem, which only other draws can judge."""
    return judged(FLOW, FLOW.from_draws(sample, remedy, True), sample, _reference(sample), seed)
