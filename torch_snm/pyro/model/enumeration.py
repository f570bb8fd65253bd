"""Summing enumerated sites out of a model's terms, as ``TraceEnum_ELBO`` does."""

import math
from collections import OrderedDict

import torch
from pyro.ops import packed
from pyro.ops.contract import contract_to_tensor
from pyro.poutine import Trace
from torch import Tensor

from torch_snm.pyro.model import log_einsum
from torch_snm.pyro.model.execution import IMPOSSIBLE, is_enumerated
from torch_snm.runtime import internals
from torch_snm.targets.function import ModelError


def is_unscaled(scale: Tensor | float) -> bool:
    return not isinstance(scale, Tensor) and scale == 1


def relative_scale(scale: Tensor | float, outer: Tensor | float) -> Tensor | float:
    """What is left of ``scale`` inside a sum over states that ``outer`` multiplies."""
    return scale / (outer + (outer == 0))


def _groups(sites: list[dict], states: set[str]) -> list[list[dict]]:
    """The sites, split so that no two groups read the same enumerated site."""
    groups: list[tuple[set[str], list[dict]]] = []
    for site in sites:
        read, members = states & set(internals.packed_symbols(site["packed"]["log_prob"])), [site]
        for symbols, others in groups:
            if symbols & read:
                read, members = read | symbols, others + members
        groups = [group for group in groups if not group[0] & read] + [(read, members)]
    return [members for _, members in groups]


def _outer_site(group: list[dict]) -> dict | None:
    """The enumerated site whose scale multiplies the group's sum, if there is such a scale."""
    enumerated = [site for site in group if is_enumerated(site)]
    if all(is_unscaled(site["scale"]) for site in enumerated):
        return None
    outer = min(enumerated, key=lambda site: len(site["cond_indep_stack"]))
    for site in enumerated:
        first, second = (getattr(s["scale"], "shape", s["scale"]) for s in (outer, site))
        if first != second:
            raise ModelError(
                f"The enumerated sites {outer['name']!r} and {site['name']!r} are summed out "
                "together, but have different scales. Put both under one poutine.scale."
            )
    return outer


def _contract(trace: Trace, group: list[dict], states: set[str], outer: dict | None) -> Tensor:
    def plates(site: dict) -> frozenset:
        frames = site["cond_indep_stack"]
        return frozenset(trace.plate_to_symbol[f.name] for f in frames if f.vectorized)

    factors: OrderedDict[frozenset, list] = OrderedDict()
    for site in group:
        term, scale = site["log_prob"], site["scale"]
        scale = scale if outer is None else relative_scale(scale, outer["scale"])
        # The sum over states has no slope where all of them are at −∞.
        term = (term if is_unscaled(scale) else term * scale).clamp(min=IMPOSSIBLE)
        factors.setdefault(plates(site), []).append(packed.pack(term, internals.dim_symbols(site)))
    read = states & {
        d for terms in factors.values() for term in terms for d in internals.packed_symbols(term)
    }
    if outer is None:
        return contract_to_tensor(factors, read, ring=internals.log_ring(log_einsum.__name__))
    rows = contract_to_tensor(
        factors, read, plates(outer), ring=internals.log_ring(log_einsum.__name__)
    )
    return (packed.unpack(rows, trace.symbol_to_dim) * outer["scale"]).sum()


def marginalise(sites: dict[str, dict], terms: dict[str, Tensor]) -> Tensor:
    """The log of the sum over all states, given each site's unscaled ``terms``.

    The scale of an enumerated site multiplies the log of its sum, so a row of weight 2 is that
    row twice.
    """
    trace = Trace()
    for name, site in sites.items():
        trace.add_node(name, **site, log_prob=terms[name], unscaled_log_prob=terms[name])
    trace.pack_tensors()
    nodes = list(trace.nodes.values())
    states = set(trace.symbol_to_dim) - set(trace.plate_to_symbol.values())
    if all(is_unscaled(site["scale"]) for site in nodes if is_enumerated(site)):
        total = _contract(trace, nodes, states, None)
    else:
        sums = [_contract(trace, g, states, _outer_site(g)) for g in _groups(nodes, states)]
        total = torch.stack(sums).sum()
    return total.masked_fill(total < 1e-6 * IMPOSSIBLE, -math.inf)
