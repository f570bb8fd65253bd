"""Models that cannot be matched. Each error names a site and a remedy."""

import math
from collections.abc import Callable

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import constraints

from torch_snm.inputs.arrays import first_true, locate
from torch_snm.pyro.model import scoring
from torch_snm.pyro.model.density import Arguments, ModelDensity
from torch_snm.pyro.model.execution import isolated, without_handlers
from torch_snm.runtime.internals import is_unvalidated
from torch_snm.targets.function import ModelError
from torch_snm.targets.graph.interceptor import Interceptor

_ALL_ROWS = (
    "Matching runs every plate over all its rows. Pass the whole data set, and index it inside "
    "the model: `with pyro.plate(name, n, subsample_size=m) as rows:`."
)


def require_own_likelihood(model: Callable) -> None:
    """Refuse the processes of ``pyro.contrib.gp`` whose latent values do not reach the data."""
    owner = getattr(without_handlers(model, object), "__self__", None)
    kinds = {kind.__name__ for kind in type(owner).__mro__ if "contrib.gp" in kind.__module__}
    if variational := kinds & {"VariationalGP", "VariationalSparseGP"}:
        raise ModelError(
            f"{variational.pop()}.model scores the data at its own guide's params, and not at its "
            "latent site 'f' or 'u'. Write the process in a model of your own, with the same "
            "kernel: sample z from a standard normal, and give the likelihood "
            "torch.linalg.cholesky(kernel(X) + jitter) @ z."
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


def require_all_rows(msg: dict, subsampled: set[str]) -> None:
    """Refuse observations that the caller had already cut down to a minibatch."""
    for frame in msg["cond_indep_stack"]:
        if frame.name in subsampled and frame.vectorized and scoring.is_data(msg):
            axis, shape = frame.dim - len(msg["fn"].event_shape), msg["value"].shape
            if len(shape) >= -axis and shape[axis] != frame.size:
                raise ModelError(f"Site {msg['name']!r} has only a minibatch. {_ALL_ROWS}")


def subsampling_hint(subsampled: set[str]) -> str:
    """A note for an error that the model raised in its first run."""
    if subsampled:
        return f"The plates {sorted(subsampled)} take a minibatch. {_ALL_ROWS}"
    return "The model raised this when it was run with every latent at a feasible value."


def _missing_value(arguments: Arguments) -> str:
    """Words for the first NaN in the arguments, if there is one."""
    for name, value in arguments.named().items():
        if isinstance(value, Tensor) and value.layout == torch.strided and value.isnan().any():
            return (
                f"There is a NaN in {name} at {locate(first_true(value.isnan()), 2)}. Predictors "
                "may have none, even in masked rows."
            )
    return ""


def _over_states(outside: Tensor, own: int) -> Tensor:
    """Where ``outside`` holds in every state, which its dimensions left of the last ``own`` are."""
    return outside.flatten(0, -own - 1).all(0) if outside.dim() > own else outside


def _require_valid(site: dict, arguments: Arguments, plates: int) -> None:
    """Batch dimensions to the left of the last ``plates`` are those of enumerated states."""
    name, (fn, mask) = site["name"], scoring.unwrap(site)
    checked = scoring.is_data(site) or scoring.overstates_support(fn)
    outside = scoring.outside_support(site) if checked else None
    if outside is not None:
        outside = _over_states(outside, plates + len(site["fn"].event_shape) - len(fn.event_shape))
    if outside is not None and outside.any() and scoring.overstates_support(fn):
        raise ModelError(
            f"At the start, site {name!r} has a value that its transforms cannot reach from its "
            "base distribution. Correct it, or start elsewhere with init_loc_fn."
        )
    if outside is not None and outside.any():
        index, given = first_true(outside), site["value"]
        shape = torch.broadcast_shapes(outside.shape + fn.event_shape, given.shape)
        value = given.expand(shape).reshape(-1, *outside.shape, *fn.event_shape)[0][tuple(index)]
        remedy = "Recode that value, or drop or mask the row."
        if fn.support.is_discrete and (value % 1 > 0).any() and not is_unvalidated(fn):
            remedy = "Round it, or pass validate_args=False to the distribution to allow fractions."
        elif isinstance(fn.support, constraints.multinomial) and (value >= 0).all():
            remedy = "Set total_count, or pass validate_args=False to allow rows of any total."
        elif is_unvalidated(fn):
            remedy += " It has no density there, even with validate_args=False."
        raise ModelError(
            f"Site {name!r} observes {value.tolist()} at {locate(index, 2)}, outside its support "
            f"{fn.support}. {remedy}"
        )
    rules = getattr(fn, "arg_constraints", {}) if mask is None and not is_unvalidated(fn) else {}
    for parameter in rules.keys() & vars(fn).keys():
        rule, value = rules[parameter], getattr(fn, parameter)
        if (
            isinstance(value, Tensor)
            and not constraints.is_dependent(rule)
            and not rule.check(value).all()
        ):
            remedy = _missing_value(arguments) or "Correct it, or start elsewhere with init_loc_fn."
            raise ModelError(
                f"The {parameter} of site {name!r} breaks the constraint {rule} at the start. "
                f"{remedy}"
            )


def _terms(density: ModelDensity, theta: Tensor) -> tuple[dict[str, dict], dict[str, Tensor]]:
    with Interceptor(theta), isolated():
        sites, _ = density.run(theta)
        if density.layout.enumerated:
            return sites, scoring.state_terms(sites)
        return sites, {name: scoring.log_prob(site) for name, site in sites.items()}


def require_slope(density: ModelDensity, theta: Tensor) -> None:
    """Refuse a density whose gradient is not finite at ``theta``, naming the first such site."""
    theta = theta.clone().requires_grad_()
    with torch.enable_grad(), Interceptor(theta, differentiating=True), isolated():
        sites, _ = density.run(theta)
        totals = {name: scoring.log_prob(site).sum() for name, site in sites.items()}
    for name, total in totals.items():
        if total.requires_grad and total.isfinite():
            (slope,) = torch.autograd.grad(total, theta, retain_graph=True, materialize_grads=True)
            if not slope.isfinite().all():
                remedy = _missing_value(density.arguments) or (
                    "Look for a step whose slope is infinite or undefined at every start, such as "
                    "the eigenvectors of a matrix with equal eigenvalues."
                )
                raise ModelError(
                    f"The gradient of site {name!r} is not finite at the start or near it. {remedy}"
                )


def require_usable(density: ModelDensity, start: Tensor) -> None:
    """Refuse a density that is invalid at ``start``, or that changes from run to run."""
    layout, state = density.layout, torch.get_rng_state()
    sites, terms = _terms(density, start)
    plates = layout.plate_nesting if layout.enumerated else max(t.dim() for t in terms.values())
    with Interceptor(start), isolated():
        for site in sites.values():
            _require_valid(site, density.arguments, plates)
    for name, term in terms.items():
        impossible = _over_states(term.isneginf(), plates)
        if impossible.any() or not (term < math.inf).all():
            remedy = _missing_value(density.arguments) or (
                "Check its parameters and observations, or start elsewhere with init_loc_fn."
            )
            raise ModelError(
                f"The log density of site {name!r} is not finite at the start. {remedy}"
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
