"""Speed as ratios to peers in the same run, in float64. Run it on an idle machine."""

import argparse
import functools
import statistics
from collections.abc import Callable, Iterator
from unittest import mock

import pyro
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from study import datasets, memory, report, training
from study.simulations import PRIOR_SCALE

import torch_snm as snm
from torch_snm.targets.glm import GLMTarget

NUTS_DRAWS = (1000, 2000, 4000, 8000, 16_000, 32_000, 64_000)


def _pyro_nuts(X: torch.Tensor, y: torch.Tensor, draws: int) -> torch.Tensor:
    kernel = NUTS(datasets.probit_model, init_strategy=autoguide.init_to_feasible)
    mcmc = MCMC(kernel, draws, warmup_steps=draws // 2, disable_progbar=True)
    mcmc.run(X, y)
    return mcmc.get_samples()["beta"]


def _gaussian_svi(X: torch.Tensor, y: torch.Tensor, steps: int) -> torch.distributions.Distribution:
    guide = training.gaussian_guide(datasets.probit_model)
    training.train(datasets.probit_model, guide, steps, 0.02, X, y)
    return guide.get_posterior()


def _numpyro_seconds(
    X, y, score: Callable, wanted: float, ladder: tuple
) -> tuple[str, float, float]:
    """Draws that NumPyro needs to reach ``wanted``, and its first and warm seconds for them."""
    import jax
    from study.nuts import glm_sampler

    def run(draws: int) -> torch.Tensor:
        chain = glm_sampler("probit", 500, draws)(
            jax.random.key(1), X.cpu().numpy(), y.cpu().numpy()
        )
        return torch.tensor(jax.device_get(chain))

    longest, seconds = report.timed(lambda: run(ladder[-1]))
    enough = [n for n in ladder if score(longest[:n]).mean() >= wanted]
    draws = enough[0] if enough else ladder[-1]
    first = seconds if draws == ladder[-1] else report.timed(lambda: run(draws))[1]
    return f"{'' if enough else '> '}{draws:,}", first, report.timed(lambda: run(draws))[1]


def _single_fit(options: argparse.Namespace, name: str) -> dict:
    X, y = (v.to(options.device) for v in datasets.load(options.data, name))
    scorer = datasets.scorer(options.data, name, draws=2000 if options.quick else 45_000)

    def score(q: object) -> torch.Tensor:
        if isinstance(q, torch.distributions.MultivariateNormal):
            q = torch.distributions.Normal(q.mean.cpu(), q.stddev.cpu())
        return scorer(q.cpu() if isinstance(q, torch.Tensor) else q)

    def match() -> snm.Fit:
        return snm.AutoSkewNormal(datasets.probit_model, seed=0, progress=False).match(X, y)

    def glm() -> snm.Fit:
        return snm.fit_glm(X, y, likelihood="probit", prior_scale=PRIOR_SCALE, seed=0)

    (first, warm), (_, glm_warm) = report.race(match, glm)
    margins = match().distribution.marginals()
    ours = scorer(
        snm.SkewNormal(margins.loc.cpu(), margins.scale.cpu(), margins.slant.cpu())
    ).mean()
    pyro.set_rng_seed(0)
    gaussian, svi = report.timed(lambda: _gaussian_svi(X, y, 20 if options.quick else 5000))
    chain, nuts = report.timed(lambda: _pyro_nuts(X, y, 20 if options.quick else 1000))
    draws, compiled, numpyro = _numpyro_seconds(
        X, y, score, ours, NUTS_DRAWS[: 1 if options.quick else None]
    )
    return {
        "data": name,
        "match, ms (first)": f"{1e3 * warm:.0f} ({1e3 * first:.0f})",
        "accuracy": f"{ours:.2f}",
        "SVI accuracy": f"{score(gaussian).mean():.2f}",
        "Pyro NUTS accuracy": f"{score(chain).mean():.2f}",
        "NumPyro draws": draws,
        "NumPyro, s (first)": f"{numpyro:.2f} ({compiled:.1f})",
        "SVI / match": svi / warm,
        "Pyro NUTS / match": nuts / warm,
        "NumPyro / match": numpyro / warm,
        "NumPyro / `fit_glm`": numpyro / glm_warm,
    }


def single(options: argparse.Namespace) -> None:
    results = [
        _single_fit(options, name) for name in datasets.NAMES[: 1 if options.quick else None]
    ]
    means = [
        statistics.geometric_mean(r[key] for r in results) if " / " in key else ""
        for key in results[0]
    ]
    rows = [*(r.values() for r in results), ["geometric mean", *means[1:]]]
    report.table("One fit", list(results[0]), rows)


def _probit_batch(size: int, device: str) -> tuple[torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    X = torch.randn(size, 64, 8)
    X[..., 0] = 1
    y = X @ torch.tensor([0.25, -0.25] * 4) + torch.randn(size, 64) > 0
    return X.to(device), y.to(device, X.dtype)


def _log_density(theta: torch.Tensor, X: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
    return torch.special.log_ndtr((2 * y - 1) * (X @ theta)).sum() - theta @ theta / 2


def _fit_batch(X: torch.Tensor, y: torch.Tensor, method: str = "mmh-taylor", **options) -> snm.Fit:
    settings = {"likelihood": "probit", "prior_scale": 1.0, "seed": 0, "progress": False}
    return snm.fit_glm(X, y, method=method, **settings, **options)


def batch(options: argparse.Namespace) -> None:
    import jax
    from study import jax_laplace

    X, y = _probit_batch(100 if options.quick else 10_000, options.device)
    arrays = [jax.numpy.asarray(v.cpu().numpy()) for v in (X, y)]
    start = torch.zeros_like(X[:, 0])
    works = {
        "JAX Laplace": lambda: jax_laplace.laplace(*arrays),
        "`fit_glm`, `mmh-taylor`": lambda: _fit_batch(X, y),
        "`fit`, `mmh-taylor`": lambda: snm.fit(
            _log_density, start, args=(X, y), method="mmh-taylor"
        ),
    }
    times = report.race(*works.values(), repeats=7)
    modes = torch.tensor(jax.device_get(jax_laplace.laplace(*arrays)[0]))
    torch.testing.assert_close(_fit_batch(X, y).mode.cpu(), modes)
    rows = [
        [name, f"{first:.2f}", f"{warm:.3f}", f"{times[0][1] / warm:.2f}"]
        for name, (first, warm) in zip(works, times, strict=True)
    ]
    report.table(f"{len(X):,} problems", ["work", "first, s", "warm, s", "throughput / JAX"], rows)


def precision(options: argparse.Namespace) -> None:
    X, y = _probit_batch(8 if options.quick else 500, options.device)
    works = [
        functools.partial(_fit_batch, X, y, "auto", draws_dtype=d) for d in (None, torch.float32)
    ]
    (_, wide), (_, narrow) = report.race(*works, repeats=3)
    exact, rough = (work().distribution for work in works)
    shift = ((exact.mean - rough.mean) / exact.stddev).abs().max()
    header = ["float64, problems/s", "float32, problems/s", "largest change of a mean, in sd"]
    report.table(
        "`auto` on a batch",
        header,
        [[f"{len(X) / wide:.0f}", f"{len(X) / narrow:.0f}", f"{shift:.0e}"]],
    )


def compilation(options: argparse.Namespace) -> None:
    backend = "eager" if options.quick else "inductor"
    kernels = {
        name: torch.compile(getattr(GLMTarget, name), dynamic=True, backend=backend)
        for name in ("derivatives", "_value")
    }
    rows = []
    for method, size in (("mmh-taylor", 10_000), ("auto", 300)):
        X, y = _probit_batch(8 if options.quick else size, options.device)
        work = functools.partial(_fit_batch, X, y, method)
        compiled = mock.patch.multiple(GLMTarget, **kernels)(work)
        (_, eager), (first, warm) = report.race(work, compiled, repeats=1 if options.quick else 11)
        rows.append([f"`{method}`", f"{len(X):,}", first, f"{eager / warm:.2f}"])
    header = ["method", "problems", "first call, s", "throughput / uncompiled"]
    report.table("With `torch.compile` on the GLM kernels", header, rows)


def _prepare_batch(size: int, device: str) -> Callable[[], float]:
    X, y = _probit_batch(size, device)
    _fit_batch(X[:2000], y[:2000])
    return lambda: sum(v.nbytes for v in _fit_batch(X, y)._columns().values()) / 2**20


def scaling(options: argparse.Namespace) -> None:
    sizes = (100, 1000) if options.quick else (10_000, 100_000)
    works = [functools.partial(_fit_batch, *_probit_batch(size, options.device)) for size in sizes]
    times = [warm for _, warm in report.race(*works, repeats=7)]
    peaks = [memory.measure(_prepare_batch, size, options.device) for size in sizes]
    rows = [
        [f"{size:,}", f"{seconds:.3f}", seconds / times[0], f"{peak - result:.0f}"]
        for size, seconds, (result, _, peak) in zip(sizes, times, peaks, strict=True)
    ]
    report.table("Scaling", ["problems", "s", "ratio", "peak MB beyond inputs and results"], rows)


def _distribution_rows(options: argparse.Namespace) -> Iterator[list]:
    for p in (8, 64):
        loc, noise = torch.randn(p, device=options.device), torch.randn(p, p, device=options.device)
        tril = torch.linalg.cholesky(noise @ noise.mT / p + torch.eye(p, device=options.device))
        pair = (
            snm.MultivariateSkewNormal(loc, 2 * noise[0] / p**0.5, scale_tril=tril),
            torch.distributions.MultivariateNormal(loc, scale_tril=tril),
        )
        for name in ("log_prob", "rsample"):
            row: list = [f"`{name}`", p]
            for draws in (1, 1000, 100_000):
                given = pair[0].sample((draws,)) if name == "log_prob" else (draws,)
                works = (functools.partial(getattr(q, name), given) for q in pair)
                calls = 1 if options.quick else 1 + 200_000 // (draws + 1000)
                (_, ours), (_, theirs) = report.race(
                    *works, repeats=1 if options.quick else 9, calls=calls
                )
                row.append(f"{ours / theirs:.2f}")
            yield row


def distributions(options: argparse.Namespace) -> None:
    header = ["call", "p", "1 draw", "1,000", "100,000"]
    report.table("Time / `MultivariateNormal`'s", header, _distribution_rows(options))


def svi(options: argparse.Namespace) -> None:
    rows, model = [], datasets.probit_model
    for name in ("orings", "heart", "ionosphere")[: 1 if options.quick else None]:
        data = [v.to(options.device) for v in datasets.load(options.data, name)]
        guides = [
            training.gaussian_guide(model),
            *(snm.AutoSkewNormal(model, family=f) for f in ("msn", "copula")),
        ]
        steps = (
            SVI(model, guide, pyro.optim.Adam({"lr": 0.003}), Trace_ELBO()).step for guide in guides
        )
        times = report.race(
            *(functools.partial(s, *data) for s in steps),
            repeats=9,
            calls=1 if options.quick else 50,
        )
        gaussian, *ours = (warm for _, warm in times)
        rows.append([name, data[0].shape[1], *(f"{seconds / gaussian:.2f}" for seconds in ours)])
    report.table("An SVI step / `AutoMultivariateNormal`'s", ["data", "p", "MSN", "copula"], rows)


PARTS = {
    part.__name__: part
    for part in (single, batch, precision, compilation, scaling, distributions, svi)
}


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--device", default="cpu", help="where torch runs; JAX picks its own")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args()
    report.configure()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {options.device}")
    for name in options.only:
        PARTS[name](options)


if __name__ == "__main__":
    main()
