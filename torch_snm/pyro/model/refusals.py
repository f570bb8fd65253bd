"""Models that cannot be matched. Each error names a site and a remedy."""

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import constraints

from torch_snm.inputs.arrays import first_true, locate
from torch_snm.pyro.layout import Site
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.pyro.model.execution import isolated
from torch_snm.targets.function import ModelError
from torch_snm.targets.safe_mode import SafeMode

_ALL_ROWS = (
    "Matching runs every plate over all its rows. Pass the whole data set, and index it inside "
    "the model: `with pyro.plate(name, n, subsample_size=m) as rows:`."
)


def require_continuous(msg: dict) -> None:
    """Refuse a discrete latent that is not enumerated."""
    if isinstance(scoring.unwrap(msg)[0], Delta):
        raise ModelError(f"Site {msg['name']!r} is a point mass. Use pyro.deterministic for it.")
    if msg["fn"].support.is_discrete:
        remedy = "Sum it out in the model, or observe it."
        if msg["fn"].has_enumerate_support:
            remedy = 'Mark it for enumeration with infer={"enumerate": "parallel"}.'
        raise ModelError(
            f"Continuous inference cannot handle discrete sample site {msg['name']!r}. {remedy} "
            "If it is your data, pass the observations. See "
            "https://pyro.ai/examples/enumeration.html"
        )


def require_whole(site: Site, subsampled: set[str]) -> None:
    """Refuse a latent in a subsampled plate, which a joint guide would get silently wrong."""
    for plate, _, _ in site.plates:
        if plate in subsampled:
            raise ModelError(
                f"Latent site {site.name!r} is in the subsampled plate {plate!r}. Remove "
                "subsample_size, sample the site in a plate of its own, or use AutoNormal."
            )


def require_all_rows(msg: dict, subsampled: set[str]) -> None:
    """Refuse observations that the caller had already cut down to a minibatch."""
    for frame in msg["cond_indep_stack"]:
        if frame.name in subsampled and frame.vectorized and scoring.is_data(msg):
            axis, shape = frame.dim - len(msg["fn"].event_shape), msg["value"].shape
            if len(shape) >= -axis and shape[axis] != frame.size:
                raise ModelError(f"Site {msg['name']!r} has only a minibatch. {_ALL_ROWS}")


def require_aligned(msg: dict) -> None:
    """Refuse observations that broadcasting would count many times, outside any plate."""
    if not scoring.is_data(msg) or not isinstance(msg["value"], Tensor) or msg["value"].numel() < 2:
        return
    fn, given = msg["fn"], tuple(msg["value"].shape)
    declared = {frame.dim for frame in msg["cond_indep_stack"]}
    padded = (1,) * len(fn.batch_shape) + given[: len(given) - len(fn.event_shape)]
    for dim in range(-len(fn.batch_shape), 0):
        if fn.batch_shape[dim] > 1 == padded[dim] and dim not in declared:
            raise ModelError(
                f"Site {msg['name']!r} observes shape {given} under a distribution of shape "
                f"{tuple(fn.batch_shape + fn.event_shape)}, which counts the data "
                f"{fn.batch_shape[dim]} times. Squeeze the extra axis, or declare it with a plate."
            )


def subsampling_hint(subsampled: set[str]) -> str:
    """A note for an error that the model raised while it was being surveyed."""
    if subsampled:
        return f"The plates {sorted(subsampled)} are subsampled. {_ALL_ROWS}"
    return "The model raised this when it was run with every latent at a feasible value."


def _missing_argument(arguments: Arguments) -> str:
    named = [
        *((f"Argument {i}", v) for i, v in enumerate(arguments.args)),
        *arguments.kwargs.items(),
    ]
    for name, value in named:
        if isinstance(value, Tensor) and value.isnan().any():
            return f" {name} is NaN at {locate(first_true(value.isnan()), 2)}."
    return ""


def _require_valid(site: dict, arguments: Arguments) -> None:
    name, (fn, mask) = site["name"], scoring.unwrap(site)
    outside = scoring.outside_support(site) if scoring.is_data(site) else None
    if outside is not None and outside.any():
        index = first_true(outside)
        value = site["value"].expand(outside.shape + fn.event_shape)[tuple(index)]
        raise ModelError(
            f"Site {name!r} observes {value.tolist()} at {locate(index, 2)}, outside its support "
            f"{fn.support}. Recode that value, or drop or mask the row."
        )
    rules = getattr(fn, "arg_constraints", {}) if mask is None else {}
    for parameter in rules.keys() & vars(fn).keys():
        rule, value = rules[parameter], getattr(fn, parameter)
        if (
            isinstance(value, Tensor)
            and not constraints.is_dependent(rule)
            and not rule.check(value).all()
        ):
            raise ModelError(
                f"The {parameter} of site {name!r} breaks the constraint {rule} at the start."
                f"{_missing_argument(arguments)} Correct the data, or pass init_loc_fn."
            )


def _terms(density: ModelDensity, theta: Tensor) -> tuple[dict[str, dict], dict[str, Tensor]]:
    with torch.enable_grad(), SafeMode(theta.dtype, differentiating=True), isolated():
        sites, _ = density.run(theta)
        return sites, {name: scoring.log_prob(site) for name, site in sites.items()}


def require_usable(density: ModelDensity, start: Tensor) -> None:
    """Refuse a density that is invalid at ``start``, or that changes from run to run."""
    theta, state = start.clone().requires_grad_(), torch.get_rng_state()
    with torch.enable_grad(), SafeMode(theta.dtype, differentiating=True), isolated():
        sites, _ = density.run(theta)
        for site in sites.values():
            _require_valid(site, density.arguments)
    _, terms = _terms(density, theta)
    for name, term in terms.items():
        with torch.enable_grad():
            total = (
                term.logsumexp(0).sum() if density.layout.enumerated and term.dim() else term.sum()
            )
        finite = bool(total.isfinite())
        if finite and total.requires_grad and not density.layout.enumerated:
            (slope,) = torch.autograd.grad(total, theta, retain_graph=True, materialize_grads=True)
            finite = bool(slope.isfinite().all())
        if not finite:
            raise ModelError(
                f"The log density of site {name!r}, or its gradient, is not finite at the start."
                f"{_missing_argument(density.arguments)} Remove missing values, even from masked "
                "rows of predictors, or pass init_loc_fn."
            )
    # A hidden discrete site can repeat itself by chance, so a model that draws is run more often.
    for _ in range(1 if torch.equal(state, torch.get_rng_state()) else 30):
        again = _terms(density, start)[1]
        for name in terms | again:
            old, new = terms.get(name), again.get(name)
            if (
                old is None
                or new is None
                or old.shape != new.shape
                or not torch.allclose(old, new, 1e-10)
            ):
                raise ModelError(
                    f"The density of site {name!r} changes between runs of the model. Move random "
                    "draws, minibatches and dropout out of it, and hide no site with poutine.block."
                )
