"""Maps, splines, surveys, item response and drug models, against the backend of ``backends.py``."""

from .models import normal_vector, ordered_vector, squared_exponential
from .multilevel_models import effects


def _positive(b, name, size, prior):
    return b.sample(name, prior.expand([size]).to_event(1))


def _observe(b, likelihood, y):
    b.sample("y", likelihood.to_event(y.ndim), obs=y)


def proper_car(b, adjacent, spectrum, expected, y, by_spectrum=False):
    level = b.sample("level", b.dist.Normal(0.0, 1.0))
    tau, alpha = b.sample("tau", b.dist.Gamma(2.0, 0.5)), b.sample("alpha", b.dist.Beta(2.0, 2.0))
    if by_spectrum:  # For the reference only: the same density without a factorisation.
        field = b.sample("field", b.dist.ImproperUniform(b.dist.constraints.real, (), y.shape))
        square = field @ (adjacent.sum(1) * field - alpha * (adjacent @ field))
        b.factor("prior", (b.xp.log(tau * (1 - alpha * spectrum)).sum() - tau * square) / 2)
    else:
        precision = tau * (b.xp.diag(adjacent.sum(1)) - alpha * adjacent)
        field = b.sample("field", b.dist.MultivariateNormal(0 * y, precision_matrix=precision))
    _observe(b, b.dist.Poisson(expected * b.xp.exp(level + field)), y)


def survey(b, factors, y, levels, centred=True):
    logits, tau = (
        b.sample("level", b.dist.Normal(0.0, 2.0)),
        _positive(b, "tau", len(levels), b.dist.HalfNormal(1.0)),
    )
    parts = [effects(b, f"factor_{k}", size, tau[k], centred) for k, size in enumerate(levels)]
    b.deterministic("effects", b.xp.concatenate(parts))
    for k, part in enumerate(parts):
        logits = logits + part[factors[k]]
    _observe(b, b.dist.Bernoulli(logits=logits), y)


def growth(b, basis, group, y, groups):
    level, tau = (
        b.sample("level", b.dist.Normal(0.0, 10.0)),
        _positive(b, "tau", 2, b.dist.HalfNormal(2.0)),
    )
    sigma = b.sample("sigma", b.dist.HalfNormal(1.0))
    weights = effects(b, "weights", basis.shape[1], tau[0])
    own = effects(b, "own", groups, tau[1])
    _observe(b, b.dist.Normal(level + basis @ weights + own[group], sigma), y)


def smooth_counts(b, basis, group, y, groups):
    level, tau = (
        b.sample("level", b.dist.Normal(0.0, 2.0)),
        _positive(b, "tau", 2, b.dist.HalfNormal(1.0)),
    )
    weights, own = effects(b, "weights", basis.shape[1], tau[0]), effects(b, "own", groups, tau[1])
    _observe(b, b.dist.Poisson(b.xp.exp(level + basis @ weights + own[group])), y)


def own_variances(b, days, y):
    beta, tau = normal_vector(b, "beta", 3, 10.0), _positive(b, "tau", 2, b.dist.HalfNormal(1.0))
    level = effects(b, "level", len(y), tau[0], True, beta[0])
    log_sd = effects(b, "log_sd", len(y), tau[1], False, beta[1])
    _observe(b, b.dist.Normal(level[:, None] + beta[2] * days, b.xp.exp(log_sd)[:, None]), y)


def own_curves(b, days, y):
    beta, noise = normal_vector(b, "beta", 2, 10.0), b.sample("noise", b.dist.HalfNormal(1.0))
    amplitude = b.sample("amplitude", b.dist.HalfNormal(1.0))
    length = b.sample("length", b.dist.LogNormal(0.0, 0.5))
    kernel = squared_exponential(b, days, amplitude, length) + 1e-6 * b.xp.eye(len(days))
    with b.plate("subjects", len(y)):
        white = normal_vector(b, "white", len(days), 1.0)
    curve = b.deterministic("curve", white @ b.xp.linalg.cholesky(kernel).T)
    _observe(b, b.dist.Normal(beta[0] + beta[1] * days + curve, noise), y)


def graded_items(b, y, grades):
    people, count = y.shape
    slope = _positive(b, "slope", count, b.dist.LogNormal(0.0, 0.5))
    cuts = [ordered_vector(b, f"cuts_{k}", grades - 1, 3.0) for k in range(count)]
    cuts = b.deterministic("cuts", b.xp.stack(cuts))
    with b.plate("people", people):
        ability = b.sample("ability", b.dist.Normal(0.0, 1.0))
    _observe(b, b.dist.OrderedLogistic(slope * ability[:, None], cuts), y)


def two_factors(b, factor, y):
    count = y.shape[1]
    level, noise = (
        normal_vector(b, "level", count, 5.0),
        _positive(b, "noise", count, b.dist.HalfNormal(2.0)),
    )
    loading = _positive(b, "loading", count, b.dist.HalfNormal(2.0))
    tril = b.sample("tril", b.dist.LKJCholesky(2, 2.0))
    with b.plate("people", len(y)):
        raw = normal_vector(b, "raw", 2, 1.0)
    score = b.deterministic("score", raw @ tril.T)
    _observe(b, b.dist.Normal(level + loading * score[:, factor], noise), y)


def oral_dose(b, dose, t, y):
    """One compartment, with the logs of the excess absorption rate, clearance and volume."""
    typical = b.sample("typical", b.dist.Normal(b.xp.asarray([0.0, -3.0, -1.0]), 1.0).to_event(1))
    omega = _positive(b, "omega", 3, b.dist.HalfNormal(0.5))
    sigma = b.sample("sigma", b.dist.HalfNormal(2.0))
    with b.plate("subjects", len(y)):
        own = b.deterministic("own", typical + omega * normal_vector(b, "raw", 3, 1.0))
    excess, clearance, volume = (b.xp.exp(own[:, k : k + 1]) for k in range(3))
    decay = clearance / volume
    level = dose * (1 + decay / excess) / volume * -b.xp.expm1(-excess * t) * b.xp.exp(-decay * t)
    _observe(b, b.dist.Normal(level, sigma), y)


def vague_groups(b, X, group, y, groups, centred=True):
    beta = normal_vector(b, "beta", X.shape[1], 1000.0)
    effect = effects(b, "effect", groups, b.sample("tau", b.dist.Uniform(0.0, 100.0)), centred)
    _observe(b, b.dist.Bernoulli(logits=X @ beta + effect[group]), y)
