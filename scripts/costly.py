"""Models with a dear density, against Pyro's NUTS. Run it on an idle machine.

Pyro's NUTS would take hours, so its time is that of one of its gradients, times the gradients that
the same sampler takes in NumPyro for 500 + 1,000 iterations.
"""

import argparse
import functools
from collections.abc import Callable

import jax
import numpyro.infer
import pyro
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from study import costly_models, report, scoring
from study.backends import for_numpyro, for_pyro
from study.cache import cached
from study.nuts import R_HAT_LIMIT, model_reference

import torch_snm as snm


def _gradients(model: Callable, inputs: list, iterations: int) -> int:
    def compute() -> dict:
        mcmc = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model),
            num_warmup=iterations // 3,
            num_samples=2 * iterations // 3,
            progress_bar=False,
        )
        mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
        # Warm-up takes deeper trees than this, so the count favours NUTS.
        return {"count": 1.5 * mcmc.get_extra_fields()["num_steps"].sum()}

    return int(cached("gradients", [*inputs, iterations], compute)["count"])


def row(name: str, options: argparse.Namespace) -> list:
    ours, theirs, data, sites = costly_models.cases()[name]
    model, twin, inputs = for_pyro(ours, data), for_numpyro(theirs, data), list(data.values())
    # From a random start, a chain can settle with the hidden states exchanged.
    draws, start = 400 if options.quick else 20_000, numpyro.infer.init_to_median
    label = f"costly-{theirs.__name__}"
    reference, r_hat = model_reference(label, twin, inputs, draws, sites, 0.9, start)
    if r_hat > R_HAT_LIMIT and not options.quick:
        raise SystemExit(f"NUTS has R-hat {r_hat:.3f} on {name}. Run it for longer.")
    guide = snm.AutoSkewNormal(model, family="auto", seed=0, progress=False)
    fit, seconds = report.timed(guide.match)
    pyro.set_rng_seed(0)
    accuracy = scoring.SiteScorer(reference, sites)(guide.sample_posterior(40_000)).mean().item()
    start, potential, *_ = initialize_model(model, max_plate_nesting=1)
    ((_, gradient),) = report.race(functools.partial(potential_grad, potential, start))
    nuts = gradient * _gradients(twin, inputs, 30 if options.quick else 1500)
    return [
        name,
        guide.latent_dim,
        fit.family,
        f"{accuracy:.1f}{', warns' * bool(fit.doubtful)}",
        seconds,
        f"{nuts:,.0f}",
        f"{nuts / seconds:.0f}",
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--models", nargs="+", help="some of the models, by name")
    options = parser.parse_args()
    report.configure()
    snm.fit(lambda t: -t @ t, [1.0], method="laplace")  # Pays for torch's lazy imports.
    names = options.models or (["capture-recapture"] if options.quick else costly_models.cases())
    header = ["model", "p", "family", "accuracy", "s", "Pyro's NUTS, s", "ratio"]
    report.table("Costly densities", header, (row(name, options) for name in names))


if __name__ == "__main__":
    main()
