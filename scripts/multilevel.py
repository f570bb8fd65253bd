"""Multilevel, time-series and Gaussian-process models against NumPyro, on an idle machine."""

import argparse
import statistics
from collections.abc import Callable

import numpy as np
import pyro
import torch
from scipy import sparse
from study import memory, report, scoring
from study import multilevel_catalogue as catalogue
from study import structured_catalogue as structured
from study.backends import for_numpyro, for_pyro

import torch_snm as snm


def _numpyro(case: catalogue.Case, warmup: int, draws: int) -> tuple[dict, float, float]:
    """NumPyro's default NUTS: its draws, its seconds, and how many of those went on compiling."""
    import jax
    from numpyro.infer import MCMC, NUTS

    compiling = []

    def listen(event: str, seconds: float, **_: object) -> None:
        if "/compile/" in event:
            compiling.append(seconds)

    mcmc = MCMC(
        NUTS(for_numpyro(case.model, case.data)),
        num_warmup=warmup,
        num_samples=draws,
        progress_bar=False,
    )

    def run() -> dict:
        mcmc.run(jax.random.key(1))
        return jax.device_get(mcmc.get_samples())

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    samples, seconds = report.timed(run)
    jax.monitoring.unregister_event_duration_listener(listen)
    return samples, seconds, sum(compiling)


def _matched(case: catalogue.Case, seed: int = 0) -> snm.AutoSkewNormal:
    guide = snm.AutoSkewNormal(
        for_pyro(case.model, case.data), family="auto", seed=seed, progress=False
    )
    guide.match()
    return guide


def _comparison(name: str, case: catalogue.Case, options: argparse.Namespace) -> dict:
    size = 100 if options.quick else 4000
    reference, _ = catalogue.reference(case, 400 if options.quick else 20_000)
    scorers = [scoring.SiteScorer(reference, sites) for sites in (case.shared, case.effects)]

    def ours() -> snm.AutoSkewNormal:
        (guide := _matched(case)).sample_posterior(size)
        return guide

    guide, seconds = report.timed(ours)
    if seconds < 2:  # Short runs are noisy, and the first pays for lazy imports.
        ((_, seconds),) = report.race(ours, repeats=3)
    pyro.set_rng_seed(0)
    draws = guide.sample_posterior(5 * size)
    spreads = torch.cat([s.columns(draws).std(0) / s.reference.std(0) for s in scorers])
    row = {
        "model": name + ", warns" * bool(guide.fit.doubtful),
        "latents": f"{guide.latent_dim:,}",
        "shared / effects": " / ".join(f"{score(draws).mean():.1f}" for score in scorers),
        "from 4,000 draws": " / ".join(
            f"{score({k: v[:size] for k, v in draws.items()}).mean():.1f}" for score in scorers
        ),
        "worst sd": f"{(spreads - 1).abs().max():.0%}",
        "s": f"{seconds:.2f}",
    }
    if options.alone:
        return row
    samples, total, compiling = _numpyro(case, max(150, size // 4), size)
    return row | {
        "NUTS": " / ".join(f"{score(samples).mean():.1f}" for score in scorers),
        "NUTS, s": f"{total:.1f}",
        "ratio": total / seconds,
        "ratio without compiling": (total - compiling) / seconds,
    }


def _against_nuts(
    cases: dict[str, catalogue.Case], quick: str, options: argparse.Namespace
) -> None:
    _matched(catalogue.small_groups(100, 5))  # Pays for lazy imports.
    names = options.models or ([quick] if options.quick else cases)
    results = [_comparison(name, cases[name], options) for name in names if name in cases]
    if not results:
        return
    means = [
        statistics.geometric_mean(r[k] for r in results) if "ratio" in k else "" for k in results[0]
    ]
    rows = [*(r.values() for r in results), ["geometric mean", *means[1:]]]
    report.table("Against NumPyro's NUTS", list(results[0]), rows)


def against_nuts(options: argparse.Namespace) -> None:
    _against_nuts(catalogue.cases(), "eight schools, centred", options)


def harder(options: argparse.Namespace) -> None:
    _against_nuts(structured.cases(), "bacteria, vague", options)


def _prepare_large(make: Callable[..., catalogue.Case], *sizes: int) -> Callable[[], str]:
    _matched(catalogue.small_groups(100, 5))
    case = make(*sizes)
    return lambda: _matched(case).fit.message


def large(options: argparse.Namespace) -> None:
    problems = {
        "BYM2, 1,024 areas": (structured.large_map, 32),
        "BYM2, 10,000 areas": (structured.large_map, 100),
        "a spline beside 5,000 groups": (structured.large_spline, 5000),
        "30 two-parameter items, 5,000 people": (structured.large_test, 5000, 30),
    }
    rows = []
    for name, how in (
        {"50 groups": (structured.large_spline, 50)} if options.quick else problems
    ).items():
        message, seconds, peak = memory.measure(_prepare_large, *how)
        rows.append([name, seconds, f"{peak:,.0f}", message])
    report.table("Large models", ["model", "s", "peak MB", "verdict"], rows)


def _prepare_groups(groups: int) -> Callable[[], tuple]:
    _matched(catalogue.small_groups(100, 5))  # Pays for lazy imports.
    case = catalogue.small_groups(groups, 5)
    model = pyro.poutine.trace(for_pyro(case.model, case.data))
    ((_, one_run),) = report.race(lambda: model.get_trace().log_prob_sum(), repeats=9)
    return lambda: (one_run, _matched(case).fit.message)


def scaling(options: argparse.Namespace) -> None:
    rows = []
    for groups in (200, 400) if options.quick else (10_000, 100_000):
        (one_run, message), seconds, peak = memory.measure(_prepare_groups, groups)
        rows.append([f"{groups:,}", seconds, f"{seconds / one_run:,.0f}", f"{peak:,.0f}", message])
    report.table(
        "Groups of five binary rows",
        ["groups", "s", "runs of the model", "peak MB", "verdict"],
        rows,
    )


def _exact_conditional(case: catalogue.Case, theta: np.ndarray, local: np.ndarray) -> tuple:
    """The mean and sd of the coordinates ``local`` given the rest, by dense linear algebra."""
    data, levels, p = case.data, case.model.keywords["levels"], case.data["X"].shape[1]
    *tau, sigma = np.exp(theta[p : p + 3])
    rows = np.tile(np.arange(len(data["y"])), 2)
    columns = np.concatenate([data["first"], levels[0] + data["second"]])
    Z = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    # A column for every coordinate: the coefficients, the three scales and the effects.
    design = sparse.hstack([data["X"], sparse.csr_array((len(data["y"]), 3)), Z], format="csc")
    prior = np.repeat([50.0, 1.0, *tau], [p, 3, *levels])
    residual = data["y"] - design @ np.where(np.isin(np.arange(len(theta)), local), 0, theta)
    own = design[:, local]
    covariance = np.linalg.inv((own.T @ own).toarray() / sigma**2 + np.diag(prior[local] ** -2))
    return covariance @ (own.T @ residual) / sigma**2, np.sqrt(covariance.diagonal())


def _prepare_lectures(quick: bool) -> Callable[[], snm.Fit]:
    _matched(catalogue.small_groups(100, 5))
    case = catalogue.cases()["Penicillin"] if quick else catalogue.lectures()
    return lambda: _matched(case).fit.state_dict()


def lectures(options: argparse.Namespace) -> None:
    case = catalogue.cases()["Penicillin"] if options.quick else catalogue.lectures()
    state, seconds, peak = memory.measure(_prepare_lectures, options.quick)
    fit = snm.Fit.from_state_dict(state)
    q, shifts, ratios = fit.distribution, [], []
    pyro.set_rng_seed(0)
    for shared in q.shared.sample((3,)):
        theta, local = q.assemble(shared, q.conditional.base), q.order[len(shared) :]
        mean, sd = _exact_conditional(case, theta.numpy(), local.numpy())
        # The fit's conditional is linear in its noise, so unit vectors give its factor.
        chain, n = q.conditional(shared[None]), len(mean)
        draws = chain.from_noise(torch.cat([torch.zeros(1, n), torch.eye(n)])[None])[0]
        shifts.append(np.abs(((draws[0] + q.conditional.base).numpy() - mean) / sd).max())
        ratios.append(np.abs((draws[1:] - draws[0]).norm(dim=0).numpy() / sd - 1).max())
    header = ["s", "peak MB", "worst mean, in sd", "worst sd", "verdict"]
    report.table(
        "InstEval",
        header,
        [[seconds, f"{peak:,.0f}", f"{max(shifts):.3f}", f"{max(ratios):.2%}", fit.message]],
    )


PARTS = {part.__name__: part for part in (against_nuts, harder, scaling, large, lectures)}


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--models", nargs="+", help="some of the models, by name")
    parser.add_argument("--alone", action="store_true", help="leave out NumPyro's own run")
    options = parser.parse_args()
    report.configure()
    for name in options.only:
        PARTS[name](options)


if __name__ == "__main__":
    main()
