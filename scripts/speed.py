"""Speed as ratios to peers in the same run, in float64. Run it on an idle machine.

Without a data folder it skips the parts that need one. With --device and no folder, it only
compares that device with the CPU.
"""

import argparse
import dataclasses
import functools
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from unittest import mock

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from study import calls, datasets, memory, report, training
from study.simulations import PRIOR_SCALE

import torch_snm as snm
from torch_snm.engines.methods import GLM_METHODS
from torch_snm.fitting import chunks
from torch_snm.runtime.devices import require_present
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


def _model(X: torch.Tensor, y: torch.Tensor) -> None:
    beta = pyro.sample("beta", dist.Normal(X.new_zeros(X.shape[1]), 1.0).to_event(1))
    pyro.factor("y", torch.special.log_ndtr((2 * y - 1) * (X @ beta)).sum())


def _fit_batch(X: torch.Tensor, y: torch.Tensor, method: str = "mmh-taylor", **options) -> snm.Fit:
    settings = {"likelihood": "probit", "prior_scale": 1.0, "seed": 0, "progress": False}
    return snm.fit_glm(X, y, method=method, **settings, **options)


def _batch_works(X: torch.Tensor, y: torch.Tensor, **options) -> dict[str, Callable[[], snm.Fit]]:
    start, taylor = torch.zeros_like(X[:, 0]), {"method": "mmh-taylor", "progress": False} | options
    return {
        "`fit_glm`, `mmh-taylor`": lambda: _fit_batch(X, y, **options),
        "`fit`, `mmh-taylor`": lambda: snm.fit(_log_density, start, args=(X, y), **taylor),
        "`match_batch`, `mmh-taylor`": lambda: snm.AutoSkewNormal(_model, **taylor).match_batch(
            X, y
        ),
        "`fit_glm`, `auto`": lambda: _fit_batch(X, y, "auto", **options),
    }


def batch(options: argparse.Namespace) -> None:
    import jax
    from study import jax_laplace

    X, y = _probit_batch(100 if options.quick else 10_000, options.device)
    arrays = [jax.numpy.asarray(v.cpu().numpy()) for v in (X, y)]
    works = {"JAX Laplace": lambda: jax_laplace.laplace(*arrays)} | _batch_works(X, y)
    times = report.race(*works.values(), repeats=1 if options.quick else 5)
    modes = torch.tensor(jax.device_get(jax_laplace.laplace(*arrays)[0]))
    torch.testing.assert_close(_fit_batch(X, y).mode.cpu(), modes)
    rows = [
        [name, f"{first:.2f}", f"{warm:.3f}", f"{times[0][1] / warm:.2f}", warm / times[0][1]]
        for name, (first, warm) in zip(works, times, strict=True)
    ]
    header = ["work", "first, s", "warm, s", "throughput / JAX", "time / JAX"]
    report.table(f"{len(X):,} problems", header, rows)


def device(options: argparse.Namespace) -> None:
    X, y = _probit_batch(40 if options.quick else 10_000, "cpu")
    here, there = _batch_works(X, y), _batch_works(X.to(options.device), y.to(options.device))

    def row(name: str) -> list:
        (_, cpu), (_, other) = report.race(here[name], there[name], repeats=1)
        expected, found = here[name](), there[name]()
        gap = found.distribution.mean.cpu() - expected.distribution.mean
        ratio = found.distribution.stddev.cpu() / expected.distribution.stddev
        return [
            name,
            f"{(gap / expected.distribution.stddev).abs().max():.0e}",
            f"{(ratio - 1).abs().max():.0e}",
            int((found.status.cpu() != expected.status).sum()),
            *(f"{len(X) / seconds:,.0f}" for seconds in (cpu, other)),
        ]

    header = ["work", "largest gap of a mean, in sd", "of an sd, relative", "other statuses"]
    header += ["cpu, problems/s", f"{options.device}, problems/s"]
    report.table(f"{len(X):,} problems, against the CPU", header, map(row, here))


def operations(options: argparse.Namespace) -> None:
    X, y = _probit_batch(4 if options.quick else 64, "cpu")

    def row(method: str) -> list:
        work = functools.partial(_fit_batch, X, y, method)
        with mock.patch.object(chunks, "chunk_sizes", wraps=chunks.chunk_sizes) as plan:
            work()
        job, settings = plan.call_args.args
        with mock.patch("torch_snm.fitting.memory.free_memory", return_value=16 << 30):
            size, _ = chunks.chunk_sizes(job, dataclasses.replace(settings, device="cuda"))
        return [f"`{method}`", *(f"{v:,}" for v in (*calls.count(work), size))]

    header = ["method", "operations", "waits", "problems in a chunk, with 16 GB free"]
    report.table(f"A GPU's path, for one chunk of {len(X)}", header, map(row, GLM_METHODS))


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
                laps = 1 if options.quick else 1 + 200_000 // (draws + 1000)
                (_, ours), (_, theirs) = report.race(
                    *works, repeats=1 if options.quick else 9, calls=laps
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
    for part in (
        single,
        batch,
        device,
        operations,
        precision,
        compilation,
        scaling,
        distributions,
        svi,
    )
}


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the data sets (see docs/paper.md)")
    parser.add_argument("--device", default="cpu", help="where torch runs; JAX picks its own")
    parser.add_argument("--only", nargs="+", choices=PARTS)
    options = parser.parse_args()
    try:
        require_present(torch.device(options.device))
    except (ValueError, RuntimeError) as error:
        parser.error(str(error))
    possible = [name for name in PARTS if options.data or name not in ("single", "svi")]
    if options.device == "cpu":
        usual = [name for name in possible if name != "device"]
    else:
        usual = possible if options.data else ["device"]
    if missing := set(options.only or ()) - set(possible):
        parser.error(f"{' and '.join(sorted(missing))} cannot run without the data folder")
    report.configure()
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {options.device}")
    for name in options.only or usual:
        PARTS[name](options)


if __name__ == "__main__":
    main()
