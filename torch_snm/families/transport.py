"""Chains that start at a fit of any family, and move through its map from noise."""

import math

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.distributions.nested import Nested
from torch_snm.estimators.chains.maps import (
    CALLS,
    Affine,
    FixedLinks,
    Innovations,
    Transport,
    work_for_a_chain,
)
from torch_snm.estimators.chains.sampler import Sampler
from torch_snm.families.table import from_tensors, to_tensors
from torch_snm.targets.protocol import Target

# More chains would each be too short to show that it has left its start.
_FEWEST_CHAINS, _MOST_CHAINS = 20, 100


def chain_count(target: Target, q: Joint | None = None) -> int:
    """Chains are nearly free until their arithmetic, with ``q``'s, takes longer than the calls."""
    cost = target.cost + (int(work_for_a_chain(q)) if isinstance(q, Nested) else 0)
    return min(_MOST_CHAINS, max(_FEWEST_CHAINS, 2 * CALLS // cost // 10 * 10))


def _own_map(q: Joint) -> Transport:
    if not isinstance(q, Nested):
        return Affine.whitening(q)
    return fixed if FixedLinks.may_pay(q) and (fixed := FixedLinks(q)).is_steady else Innovations(q)


def sampler_from(target: Target, q: Joint, starts: Tensor | None = None) -> Sampler:
    """Chains at ``starts`` ``(chains, p)``, or at draws of ``q``, that move through its map."""
    copies = {k: v.detach().clone() for k, v in to_tensors(q).items()}
    q = from_tensors({k: v.double() if v.is_floating_point() else v for k, v in copies.items()})
    own = _own_map(q)
    centre, spread = q.bulk()
    starts = q.sample((chain_count(target, q),)) if starts is None else starts.to(centre)
    transports: list[Transport] = [own] if own.multimodal else [own, Affine(centre, spread)]
    return Sampler(target, transports, starts, centre)


def sampler_without_fit(target: Target, guesses: Tensor) -> Sampler:
    """Chains around the best of ``guesses`` ``(k, p)``.

    A search may have failed deep in a funnel, so each is judged by its surroundings' density.
    """
    noise = torch.randn_like(guesses[0].expand(chain_count(target), -1))
    values = torch.cat([target.value((guess + noise)[None]) for guess in guesses])
    middles = values.nan_to_num(-math.inf, neginf=-math.inf).sort().values[:, len(noise) // 2]
    centre = guesses[middles.argmax()]
    return Sampler(target, [Affine(centre, torch.ones_like(centre))], centre + noise, centre)
