"""Choosing each problem's integrator: the cheapest that is accurate around its mode."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_snm.estimators.batches import positions
from torch_snm.estimators.nested.conditionals import Conditionals
from torch_snm.estimators.nested.inner_mode import Guess
from torch_snm.estimators.nested.integrators import Expansion, Integrator, Quadrature
from torch_snm.estimators.nested.marginal import Marginal
from torch_snm.estimators.nested.outer_mode import OuterMode, find_outer_mode

_LEAF_NODES = 11
# The misfit past which an expansion starts from the leaves' quadrature, and takes a second pass.
_ROUGH, _ROUGHER = 0.02, 0.04
# Errors of quadrature that cost under a tenth of a point of accuracy: in nats, and in moments.
_MASS_ERROR, _MOMENT_ERROR = 0.03, 0.012
# Nats over four sd, which is what moving the mode by a quarter of one would show.
_TILT = 0.5


def _probes(outer: OuterMode) -> Tensor:
    """The outer mode, and points two sd away in two directions that involve every axis."""
    d = outer.axes.shape[-1]
    turns = torch.arange(1, 2 * d + 1, device=outer.axes.device).to(outer.axes).square().sin()
    moves = 2 * torch.nn.functional.normalize(turns.view(2, d), dim=-1) @ outer.axes.mT
    return outer.point.unsqueeze(1) + torch.cat([0 * moves[:, :1], moves, -moves], 1)


def _again(marginal: Marginal, integrator: Integrator, at: Conditionals) -> Conditionals:
    guess = Guess(at.peak.flatten(0, 1), at.peak_sd.flatten(0, 1))
    return marginal.by(integrator).at(at.shared, guess)


def _tilt(trial: Conditionals, other: Conditionals) -> Tensor:
    """How far ``(B,)`` the difference in log density varies."""
    gap = (trial.log_density - other.log_density).nan_to_num(0, 0, 0)
    return gap.amax(1) - gap.amin(1)


def _agree(trial: Conditionals, best: Conditionals) -> Tensor:
    moments = trial.moments - best.moments
    # The whole sd, since the two modes may differ; then the skewness, which matters less.
    sd = moments[:, :, 1] + (trial.scale / best.scale).log()
    gaps = torch.stack([sd, moments[:, :, 2] / 5, trial.misfit - best.misfit]).nan_to_num(0)
    return (_tilt(trial, best) < _MASS_ERROR) & (gaps.abs().mean(2).amax((0, 2)) < _MOMENT_ERROR)


def _expansion(marginal: Marginal, at: Conditionals) -> Expansion:
    """For one problem whose locals are tied together."""

    def roughest(integrator: Integrator) -> float:
        return float(_again(marginal, integrator, at).misfit.nan_to_num(1).mean(1).max())

    misfit, nodes = roughest(Expansion()), 0
    if marginal.structure.plan.skeleton.sparse and misfit > _ROUGH:
        misfit, nodes = roughest(Expansion(_LEAF_NODES)), _LEAF_NODES
    return Expansion(nodes, passes=1 + (misfit > _ROUGHER))


def _cheapest(marginal: Marginal, at: Conditionals) -> Iterator[tuple[Integrator, Tensor]]:
    """For locals that are not Gaussian: integrators, and the problems that each is for."""
    left = torch.arange(len(at.shared), device=at.shared.device)
    if not marginal.ladder:  # An expansion's noise is one problem's own.
        yield from ((_expansion(marginal.take(i), at.take(i)), i) for i in left.split(1))
        return
    finest = Quadrature(marginal.ladder[-1], passes=2)
    best = _again(marginal, Quadrature(finest.nodes, passes=2, first=marginal.ladder[1]), at)
    for nodes in marginal.ladder:
        trial = Quadrature(nodes, exact=True)
        known = marginal.integrator == Quadrature(nodes)
        enough = _agree(at if known else _again(marginal, trial, at), best)
        if len(index := positions(enough)):
            yield trial, left[index]
            if len(index) == len(left):
                return
            index = positions(~enough)
            marginal, at, best, left = (
                marginal.take(index),
                at.take(index),
                best.take(index),
                left[index],
            )
    yield finest, left


def _moved(
    marginal: Marginal, outer: OuterMode, around: Conditionals, max_steps: int | None
) -> OuterMode:
    """The mode under the integrator of ``marginal``. ``around`` is from that of ``outer``."""
    change = _again(marginal, marginal.integrator, around)
    outer.walled_in = outer.walled_in | change.log_density.isnan().all(1) & ~outer.reached
    if len(index := positions(_tilt(change, around) > _TILT)):
        start, near = change.take(index).pick(slice(1)), outer.take(index)
        there = find_outer_mode(marginal.take(index), start, max_steps, near)
        # An expansion that diverges rises without end.
        if not marginal.integrator.noisy or there.reached.all():
            outer.put(index, there)
    return outer


def settle_integrator(
    marginal: Marginal, outer: OuterMode, max_steps: int | None
) -> Iterator[tuple[Marginal, OuterMode]]:
    """Sets of problems with their final integrator, and their modes under that."""
    if marginal.integrator.exact:
        yield marginal, outer
        return
    around = marginal(_probes(outer), outer.linear)
    if not (sound := around.log_density.isfinite()).all():
        usable = torch.cat([sound, torch.ones_like(sound[:, :1])], 1)
        around = Conditionals.join([around, outer.at]).among(usable).pick(slice(-1))
    for integrator, index in _cheapest(marginal, around):
        own, mode = marginal.take(index).by(integrator), outer.take(index)
        # With as many runs, it is the same quadrature.
        same = own.runs == marginal.runs
        yield own, mode if same else _moved(own, mode, around.take(index), max_steps)
