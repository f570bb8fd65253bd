"""The log density of recorded sites: masks, supports and enumeration."""

import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution, constraints
from torch.nn.functional import logsigmoid, softplus

from torch_snm.pyro.model import enumeration
from torch_snm.pyro.model.execution import is_enumerated
from torch_snm.pyro.supports import base_support
from torch_snm.runtime.internals import is_unvalidated, own_mask, validate
from torch_snm.targets.graph.operations import by_precision, labelled

_LOG_HUGE_SIZE = math.log(1e10)


def unwrap(site: dict) -> tuple[Any, Tensor | bool | None]:
    """The site's innermost distribution, and the mask over that distribution's batch."""
    fn, mask = site["fn"], site["mask"]
    while isinstance(fn, Independent | dist.MaskedDistribution):
        if isinstance(fn, Independent):
            if isinstance(mask, Tensor):
                mask = mask[(...,) + (None,) * fn.reinterpreted_batch_ndims]
        else:
            mask = own_mask(fn) if mask is None else mask & own_mask(fn)
        fn = fn.base_dist
    return fn, mask


def is_deterministic(site: dict) -> bool:
    """Whether ``pyro.deterministic`` or a reparameteriser made this site."""
    return site["is_observed"] and isinstance(unwrap(site)[0], dist.Delta)


def is_data(site: dict) -> bool:
    """Whether this site holds observations."""
    return site["is_observed"] and not isinstance(unwrap(site)[0], dist.Delta | dist.Unit)


def _without_integrality(support: Any) -> Any:
    """The range of a count, for a distribution that is asked to take fractions too."""
    if isinstance(support, constraints.multinomial):  # Its log_prob takes each row's own total.
        return constraints.independent(constraints.nonnegative, 1)
    if isinstance(support, type(constraints.boolean)):
        return constraints.unit_interval
    if support.is_discrete and hasattr(support, "lower_bound"):
        return constraints.interval(support.lower_bound, getattr(support, "upper_bound", math.inf))
    return support


def overstates_support(fn: Any) -> bool:
    """Whether ``fn`` declares its last transform's range, of which its base may fill only part."""
    generic = getattr(type(fn), "support", None) is TransformedDistribution.support
    return generic and base_support(fn.base_dist.support) is not constraints.real


def _in_base_support(fn: Any, value: Tensor) -> Tensor:
    batch_dims = value.dim() - len(fn.event_shape)
    while overstates_support(fn):
        for transform in reversed(fn.transforms):
            value = transform.inv(value)
        fn = fn.base_dist
    inside = fn.support.check(value)
    return inside.flatten(batch_dims).all(-1) if inside.dim() > batch_dims else inside


def outside_support(site: dict) -> Tensor | None:
    """Where an unmasked value is impossible, if the distribution can tell."""
    fn, mask = unwrap(site)
    try:
        support = fn.support
    except NotImplementedError:
        return None
    if mask is False or support is None or constraints.is_dependent(support):
        return None
    if is_unvalidated(fn):
        support = _without_integrality(support)
    value = site["value"]
    if overstates_support(fn):
        shape = torch.broadcast_shapes(value.shape, fn.batch_shape + fn.event_shape)
        outside = ~(support.check(value) & _in_base_support(fn, value.expand(shape)))
    else:
        outside = ~support.check(value)
    return outside & mask if isinstance(mask, Tensor) else outside


def _harmless_value(fn: Any, value: Tensor) -> Tensor:
    """A value in the support of ``fn``, to stand in for masked observations."""
    if isinstance(fn, torch.distributions.MixtureSameFamily):
        axis = -1 - len(fn.event_shape)
        return _harmless_value(fn.component_distribution, value.unsqueeze(axis)).select(axis, 0)
    try:
        support = base_support(fn.support)
        if support.is_discrete:
            return torch.zeros_like(value) + getattr(support, "lower_bound", 0)
        return torch.distributions.transform_to(support)(torch.zeros_like(value))
    except (NotImplementedError, AttributeError):  # It declares no support that torch knows.
        return value.nan_to_num(0, 0, 0)


def _log_ways(size: Tensor, count: Tensor) -> Tensor:
    """A negative binomial's coefficient, which stays exact as it nears the Poisson limit."""
    # Past this size the two log gammas would cancel to noise, and only their slope matters.
    excess = softplus(size.log() - _LOG_HUGE_SIZE, beta=4)
    held = size * (-excess).exp()
    return (held + count).lgamma() - held.lgamma() + count * excess - (count + 1).lgamma()


def _zero_inflated(fn: Any, value: Tensor) -> Tensor:
    """Pyro's mixture with a point at zero, over our own form of the other part."""
    base = _base_log_prob(fn.base_dist, value)
    if "gate" not in vars(fn):
        odds = base - fn.gate_logits
        return torch.where(value == 0, softplus(odds), odds) + logsigmoid(fn.gate_logits)
    passed = (-fn.gate).log1p() + base
    return torch.where(value == 0, (fn.gate + passed.exp()).log(), passed)


def _base_log_prob(fn: Any, value: Tensor) -> Tensor:
    """``fn.log_prob(value)``, by shorter or safer routes for some common distributions."""
    # Reading .probs caches it beside the logits, which are the more precise.
    if type(fn) is dist.Bernoulli:
        value = value.to((fn.logits if "logits" in vars(fn) else fn.probs).dtype)
        if is_unvalidated(fn):
            return value * fn.logits + logsigmoid(-fn.logits)
        if "logits" in vars(fn):
            return logsigmoid((2 * value - 1) * fn.logits)
        likelihood = torch.addcmul(1 - value, 2 * value - 1, fn.probs)
        return likelihood.clamp(torch.finfo(value.dtype).eps, 1).log()
    if type(fn) is dist.Binomial and "logits" in vars(fn):
        n = fn.total_count
        ways = torch.lgamma(n + 1) - torch.lgamma(value + 1) - torch.lgamma(n - value + 1)
        return torch.addcmul(ways, n, logsigmoid(-fn.logits)) + value * fn.logits
    if type(fn) is dist.Poisson:
        # With no exposure and no events, the slope of 0 log 0 would be NaN.
        return value * (fn.rate + (value == 0)).log() - fn.rate - torch.lgamma(value + 1)
    if type(fn) is dist.GammaPoisson:
        size, rate = fn.concentration, fn.rate
        return _log_ways(size, value) - size * rate.reciprocal().log1p() - value * rate.log1p()
    if type(fn) is dist.NegativeBinomial:
        ways = _log_ways(size := fn.total_count, value).masked_fill(size + value == 0, 0)
        if "logits" not in vars(fn):  # Those would be clamped, which cuts the limit off.
            return ways + size * (-fn.probs).log1p() + value * (fn.probs + (value == 0)).log()
        return ways + size * logsigmoid(-fn.logits) + value * logsigmoid(fn.logits)
    if getattr(type(fn), "log_prob", None) is dist.ZeroInflatedDistribution.log_prob:
        return _zero_inflated(fn, value)
    if type(fn) is dist.MultivariateNormal and "precision_matrix" in vars(fn):
        return by_precision(fn.log_prob(value), value - fn.loc, fn.precision_matrix)
    return fn.log_prob(value)


def _elements(site: dict, summing_out: bool = False) -> Tensor:
    """The site's masked log density, unscaled and with ``to_event`` undone."""
    (fn, mask), value = unwrap(site), site["value"]
    if mask is False:
        return torch.zeros((), device=value.device)
    if isinstance(mask, Tensor) and is_data(site):
        # A NaN would poison the gradient even when masked.
        value = torch.where(
            mask[(...,) + (None,) * len(fn.event_shape)], value, _harmless_value(fn, value)
        )
    result = _base_log_prob(fn, value)
    if summing_out and is_data(site) and (outside := outside_support(site)) is not None:
        result = torch.where(outside, -math.inf, result)  # Perhaps in only some states.
    if isinstance(mask, Tensor):
        # The states of a masked site must still sum to 1.
        states = (
            value.numel() // fn.event_shape.numel() if summing_out and is_enumerated(site) else 1
        )
        result = torch.where(mask, result, -math.log(states))
    return result


def _event_axes(site: dict) -> int:
    """How many axes ``to_event`` has taken."""
    fn, mask = unwrap(site)
    return 0 if mask is False else len(site["fn"].event_shape) - len(fn.event_shape)


def _unscaled(site: dict, summing_out: bool = False) -> Tensor:
    result, extra = _elements(site, summing_out), _event_axes(site)
    return result.sum(tuple(range(-extra, 0))) if extra else result


def log_prob(site: dict, by_element: bool = False) -> Tensor:
    """The site's scaled and masked log density. ``by_element`` undoes ``to_event``."""
    result, scale = _elements(site) if by_element else _unscaled(site), site["scale"]
    if by_element and isinstance(scale, Tensor):
        scale = scale[(...,) + (None,) * _event_axes(site)]
    return result if enumeration.is_unscaled(scale) else result * scale


def state_terms(sites: dict[str, dict]) -> dict[str, Tensor]:
    """Each site's unscaled log density in each enumerated state; −∞ in the impossible ones."""
    return {name: _unscaled(site, summing_out=True) for name, site in sites.items()}


def _within_bounds(fn: Any) -> Iterator[Tensor]:
    """Where each bounded parameter of ``fn``, and of its parts, keeps its bounds.

    Beyond them a formula may still give a number, as it does for a probability above 1.
    """
    given = {} if is_unvalidated(fn) else vars(fn)
    for name, value in given.items():
        if isinstance(value, Distribution):
            yield from _within_bounds(value)
        # Every density takes the log of its scale, and so is NaN where that is negative.
        elif isinstance(value, Tensor) and name != "scale" and name in _rules(fn):
            rule = base_support(fn.arg_constraints[name])
            lower = 0 if rule is constraints.simplex else getattr(rule, "lower_bound", None)
            if lower is not None:
                yield value >= lower
            if hasattr(rule, "upper_bound"):
                yield value <= rule.upper_bound


def _rules(fn: Any) -> dict:
    try:
        return fn.arg_constraints
    except NotImplementedError:
        return {}


def _validate(site: dict) -> None:
    """Make those of torch's checks whose failure the site's log density would not show."""
    fn, mask = unwrap(site)
    for flags in _within_bounds(fn) if mask is not False else ():
        if not isinstance(mask, Tensor):
            validate(flags)
        elif flags.shape == fn.batch_shape:
            validate(flags | ~mask)
    if not is_data(site) and overstates_support(fn) and (out := outside_support(site)) is not None:
        validate(~out)


def log_joint(sites: dict[str, dict], enumerated: bool) -> Tensor:
    """The sum over all sites, with enumerated ones summed out; −∞ if any datum is impossible.

    An `Interceptor` collects the checks on parameters and latents.
    """
    for site in sites.values():
        _validate(site)
    if enumerated:
        return enumeration.marginalise(sites, state_terms(sites))
    first, *others = (labelled(log_prob(site).sum(), name) for name, site in sites.items())
    total = sum(others, first)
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
    related = {name: sites[name] for name in (*enumerated, *data) if name in sites}
    plates = {site["cond_indep_stack"] for site in related.values()}
    if len(data) != 1 or len(plates) != 1 or not (frames := plates.pop()):
        return {}
    outer = next(iter(related.values()))["scale"]
    joint: Any = sum(
        term * enumeration.relative_scale(sites[name]["scale"], outer)
        for name, term in state_terms(related).items()
    )
    states = tuple(range(joint.dim() - len(frames)))
    return {next(iter(data)): outer * (joint.logsumexp(states) if states else joint)}
