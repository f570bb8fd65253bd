"""Which terms of a model's density are its likelihood, and which are its prior.

Pyro does not say: a prior may be written as an observed site, and a likelihood as a factor.
"""

import collections
import contextlib
import itertools

import torch
from pyro.distributions import Unit
from torch import Tensor

from torch_snm.pyro.layout import series_name
from torch_snm.pyro.model import columns, scoring
from torch_snm.pyro.model.density import ModelDensity
from torch_snm.pyro.model.draws import Named
from torch_snm.pyro.model.execution import isolated
from torch_snm.pyro.model.independence import differ
from torch_snm.runtime.randomness import seeded
from torch_snm.targets.graph.interceptor import Interceptor

Sites = dict[str, dict]
# Up to this many terms such as f1, f2 were named by hand. More are the passes of one loop.
_BY_HAND = 4
# Other rows, in several ways, because a model may insist on their order or on all their codes.
_OTHER_ROWS = (
    lambda rows: rows.roll(1),
    lambda rows: rows.maximum(rows.flip(0)),
    lambda rows: rows.clamp(min=1),
)


def is_factor(site: dict) -> bool:
    """Whether ``pyro.factor`` made this site."""
    return isinstance(scoring.unwrap(site)[0], Unit)


def _may_be_prior(site: dict) -> bool:
    """Whether the site is a factor, or observes zeros or a function of the latents."""
    if not scoring.is_data(site):
        return is_factor(site)
    value = site["value"]
    return value.requires_grad or (scoring.unwrap(site)[0].has_rsample and not value.any())


def is_prior(site: dict, observed: tuple[str, ...] | None) -> bool:
    """Whether the site is a term of the prior, though no latent. ``observed`` is the layout's."""
    if observed is None:
        return False
    return {site["name"], series_name(site["name"])}.isdisjoint(observed) and _may_be_prior(site)


def _pulls(density: ModelDensity, terms: dict[str, list[str]], like: Tensor) -> Named:
    """The gradient ``(p,)`` of each sum of ``terms``, where every latent is 0."""
    zero, pulls = torch.zeros_like(like).requires_grad_(), {}
    with seeded(0, like.device), torch.enable_grad(), Interceptor(zero, differentiating=True):
        sites = density.run(zero, enumerate_sites=False)[0]
        with isolated():
            for key, names in terms.items():
                pulls[key] = sum((scoring.log_prob(sites[n]).sum() for n in names), 0 * zero.sum())
    return {k: torch.autograd.grad(v, zero, retain_graph=True)[0] for k, v in pulls.items()}


def _terms_with_data(density: ModelDensity, sites: Sites, like: Tensor) -> set[str]:
    """Of the terms that may be prior, those whose pull on the latents changes with the rows.

    A prior may read the rows too, for its edges, weights or time steps. But those only scale its
    residuals, which vanish where every latent is 0.
    """
    count, terms = collections.Counter(map(series_name, sites)), collections.defaultdict(list)
    for name in (name for name, site in sites.items() if _may_be_prior(site)):
        terms[series_name(name) if count[series_name(name)] > _BY_HAND else name].append(name)
    if not terms:
        return set()
    several = torch.cat(
        [
            like.new_full((site.size,), site.size * count[series_name(site.name)]) > 1
            for site in density.layout.sites
        ]
    )
    lengths, found = {n for a in columns.arrays(density).values() for n in a.shape}, set()
    with contextlib.suppress(Exception):
        before = _pulls(density, terms, like)
        for length, rows in itertools.product(lengths - {1}, _OTHER_ROWS):
            with contextlib.suppress(Exception):
                after = _pulls(columns.with_rows(density, length, rows), terms, like)
                for key, pull in after.items():
                    known = several & (pull + before[key]).isfinite()
                    found.update([key] if differ(before[key][known], pull[known]) else [])
            if found == terms.keys():
                break
    return found


def observed_names(density: ModelDensity, sites: Sites, like: Tensor) -> tuple[str, ...]:
    """The layout's ``observed``, from ``sites`` whose latents ``like`` ``(p,)`` need gradients."""
    data = (k for k, site in sites.items() if scoring.is_data(site) and not _may_be_prior(site))
    return tuple(sorted({*map(series_name, data), *_terms_with_data(density, sites, like)}))
