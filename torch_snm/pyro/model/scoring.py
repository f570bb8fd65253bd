"""The log density of recorded sites: masks, supports and enumeration."""

import math
from collections import OrderedDict
from typing import Any

import pyro.distributions as dist
import torch
from pyro.ops.contract import contract_to_tensor
from pyro.ops.rings import LogRing
from pyro.poutine import Trace
from torch import Tensor
from torch.distributions import Independent, constraints
from torch.nn.functional import logsigmoid

from torch_snm.pyro.model import log_einsum
from torch_snm.pyro.supports import base_support


def unwrap(site: dict) -> tuple[Any, Tensor | bool | None]:
    """The site's innermost distribution, and the mask over that distribution's batch."""
    fn, mask = site["fn"], site["mask"]
    while isinstance(fn, Independent | dist.MaskedDistribution):
        if isinstance(fn, Independent):
            if isinstance(mask, Tensor):
                mask = mask[(...,) + (None,) * fn.reinterpreted_batch_ndims]
        else:
            mask = fn._mask if mask is None else mask & fn._mask
        fn = fn.base_dist
    return fn, mask


def is_deterministic(site: dict) -> bool:
    """Whether ``pyro.deterministic`` or a reparameteriser made this site."""
    return site["is_observed"] and isinstance(unwrap(site)[0], dist.Delta)


def is_data(site: dict) -> bool:
    """Whether this site holds observations."""
    return site["is_observed"] and not isinstance(unwrap(site)[0], dist.Delta | dist.Unit)


def outside_support(site: dict) -> Tensor | None:
    """Where an unmasked observation is impossible, if the distribution can tell."""
    fn, mask = unwrap(site)
    try:
        support = fn.support
    except NotImplementedError:
        return None
    if mask is False or support is None or constraints.is_dependent(support):
        return None
    outside = ~support.check(site["value"])
    return outside & mask if isinstance(mask, Tensor) else outside


def _harmless_value(fn: Any, value: Tensor) -> Tensor:
    support = base_support(fn.support)
    if support.is_discrete:
        return torch.zeros_like(value) + getattr(support, "lower_bound", 0)
    return torch.distributions.transform_to(support)(torch.zeros_like(value))


def _base_log_prob(fn: Any, value: Tensor) -> Tensor:
    """``fn.log_prob(value)``, by shorter routes for the two commonest discrete likelihoods."""
    if type(fn) is dist.Bernoulli:
        value = value.to(fn._param.dtype)
        if "probs" not in vars(fn):
            return logsigmoid((2 * value - 1) * fn.logits)
        likelihood = torch.addcmul(1 - value, 2 * value - 1, fn.probs)
        return likelihood.clamp(torch.finfo(value.dtype).eps, 1).log()
    if type(fn) is dist.Binomial and "probs" not in vars(fn):
        n = fn.total_count
        ways = torch.lgamma(n + 1) - torch.lgamma(value + 1) - torch.lgamma(n - value + 1)
        return torch.addcmul(ways, n, logsigmoid(-fn.logits)) + value * fn.logits
    return fn.log_prob(value)


def log_prob(site: dict, by_element: bool = False) -> Tensor:
    """The site's scaled and masked log density. ``by_element`` undoes ``to_event``."""
    (fn, mask), value = unwrap(site), site["value"]
    if mask is False:
        return torch.zeros((), device=value.device)
    if isinstance(mask, Tensor) and is_data(site):
        # A NaN would poison the gradient even when masked.
        value = torch.where(
            mask[(...,) + (None,) * len(fn.event_shape)], value, _harmless_value(fn, value)
        )
    result = _base_log_prob(fn, value)
    if isinstance(mask, Tensor):
        result = torch.where(mask, result, 0)
    extra = len(site["fn"].event_shape) - len(fn.event_shape)
    if extra and not by_element:
        result = result.sum(tuple(range(-extra, 0)))
    unscaled = isinstance(site["scale"], float | int) and site["scale"] == 1
    return result if unscaled else result * site["scale"]


class _VmapLogRing(LogRing):
    _backend = log_einsum.__name__


def _marginalise(sites: dict[str, dict]) -> Tensor:
    trace = Trace()
    for name, site in sites.items():
        term = log_prob(site)
        trace.add_node(name, **site, log_prob=term, unscaled_log_prob=term)
    trace.pack_tensors()
    factors: OrderedDict[frozenset, list] = OrderedDict()
    for site in trace.nodes.values():
        plates = (trace.plate_to_symbol[f.name] for f in site["cond_indep_stack"] if f.vectorized)
        factors.setdefault(frozenset(plates), []).append(site["packed"]["log_prob"])
    summed = set(trace.symbol_to_dim) - set(trace.plate_to_symbol.values())
    return contract_to_tensor(factors, summed, ring=_VmapLogRing())


def log_joint(sites: dict[str, dict], enumerated: bool) -> Tensor:
    """The sum over all sites, with enumerated ones summed out; −∞ if any datum is impossible."""
    if enumerated:
        total = _marginalise(sites)
    else:
        total = sum(log_prob(site).sum() for site in sites.values())  # type: ignore[assignment]
    for site in filter(is_data, sites.values()):
        if (outside := outside_support(site)) is not None:
            total = total.masked_fill(outside.any(), -math.inf)
    return total


def pointwise(sites: dict[str, dict], enumerated: tuple[str, ...]) -> dict[str, Tensor]:
    """Each observed site's log density, with one entry for each observation.

    Enumerated sites are summed out where each observation has its own, as in a mixture. Under
    any other enumeration the likelihood does not factorise, and the result is empty.
    """
    data = {name: site for name, site in sites.items() if is_data(site)}
    if not enumerated:
        return {name: log_prob(site, by_element=True) for name, site in data.items()}
    plates = {sites[name]["cond_indep_stack"] for name in (*enumerated, *data)}
    if len(data) != 1 or len(plates) != 1 or not (frames := plates.pop()):
        return {}
    (name,) = data
    joint = sum((log_prob(sites[k]) for k in enumerated), log_prob(data[name]))
    return {name: joint.logsumexp(tuple(range(joint.dim() - len(frames))))}
