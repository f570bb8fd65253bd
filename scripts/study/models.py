"""Ordinary Bayesian models, written against the backend ``b`` of ``backends.py``."""


def normal_vector(b, name, size, scale):
    return b.sample(name, b.dist.Normal(0.0, scale).expand([size]).to_event(1))


def ordered_vector(b, name, size, scale):
    value = b.sample(name, b.dist.ImproperUniform(b.dist.constraints.ordered_vector, (), (size,)))
    b.factor(f"{name}_prior", b.dist.Normal(0.0, scale).log_prob(value).sum(-1))
    return value


def group_effects(b, name, size, scale, centred):
    with b.plate(f"{name}_groups", size):
        if centred:
            return b.sample(name, b.dist.Normal(0.0, scale))
        return scale * b.sample(name, b.dist.Normal(0.0, 1.0))


def squared_exponential(b, x, amplitude, length):
    return amplitude**2 * b.xp.exp(-0.5 * ((x[:, None] - x) / length) ** 2)


def robust(b, X, y):
    beta = normal_vector(b, "beta", X.shape[1], 30.0)
    sigma = b.sample("sigma", b.dist.HalfNormal(10.0))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.StudentT(4.0, X @ beta, sigma), obs=y)


def negative_binomial(b, X, y):
    beta = normal_vector(b, "beta", X.shape[1], 5.0)
    shape = b.sample("shape", b.dist.Exponential(0.5))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.GammaPoisson(shape, shape * b.xp.exp(-X @ beta)), obs=y)


def ordinal(b, X, y, count):
    beta = normal_vector(b, "beta", X.shape[1], 2.5)
    cuts = ordered_vector(b, "cuts", 2, 5.0)
    b.factor("y", (count * b.dist.OrderedLogistic(X @ beta, cuts).log_prob(y)).sum())


def weibull(b, X, time, died):
    beta = normal_vector(b, "beta", X.shape[1], 10.0)
    shape = b.sample("shape", b.dist.Gamma(2.0, 1.0))
    z = shape * (b.xp.log(time) - X @ beta)
    b.factor("time", (died * (b.xp.log(shape / time) + z) - b.xp.exp(z)).sum())


def multinomial(b, X, y):
    beta = b.sample("beta", b.dist.Normal(0.0, 5.0).expand([X.shape[1], 2]).to_event(2))
    logits = b.xp.concatenate([0 * X[:, :1], X @ beta], -1)
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Categorical(logits=logits), obs=y)


def linear_intercepts(b, X, group, y):
    beta = normal_vector(b, "beta", X.shape[1], 10.0)
    tau = b.sample("tau", b.dist.HalfNormal(2.0))
    sigma = b.sample("sigma", b.dist.HalfNormal(2.0))
    effect = group_effects(b, "effect", 18, tau, centred=True)
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(X @ beta + effect[group], sigma), obs=y)


def binomial_intercepts(b, X, group, size, y, centred):
    beta = normal_vector(b, "beta", X.shape[1], 5.0)
    tau = b.sample("tau", b.dist.HalfNormal(1.0))
    effect = group_effects(b, "effect", 15, tau, centred)
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Binomial(size, logits=X @ beta + effect[group]), obs=y)


def eight_schools(b, y, se, centred):
    mu = b.sample("mu", b.dist.Normal(0.0, 5.0))
    tau = b.sample("tau", b.dist.HalfCauchy(5.0))
    effect = group_effects(b, "effect", 8, tau, centred)
    with b.plate("rows", 8):
        b.sample("y", b.dist.Normal(mu + effect, se), obs=y)


def item_response(b, y):
    people, items = y.shape
    ability = normal_vector(b, "ability", people, 1.0)
    easiness = normal_vector(b, "easiness", items, 2.0)
    slope = b.sample("slope", b.dist.LogNormal(0.0, 0.5).expand([items]).to_event(1))
    b.sample("y", b.dist.Bernoulli(logits=slope * ability[:, None] + easiness).to_event(2), obs=y)


def autoregression(b, y):
    level = b.sample("level", b.dist.Normal(0.0, 10.0))
    partial = b.sample("partial", b.dist.Uniform(-1.0, 1.0).expand([2]).to_event(1))
    sigma = b.sample("sigma", b.dist.HalfNormal(2.0))
    mean = level + partial[0] * (1 - partial[1]) * y[1:-1] + partial[1] * y[:-2]
    with b.plate("years", len(y) - 2):
        b.sample("y", b.dist.Normal(mean, sigma), obs=y[2:])


def gaussian_process(b, x, y):
    amplitude = b.sample("amplitude", b.dist.LogNormal(0.0, 1.0))
    length = b.sample("length", b.dist.LogNormal(-1.0, 1.0))
    noise = b.sample("noise", b.dist.HalfNormal(1.0))
    covariance = squared_exponential(b, x, amplitude, length) + noise**2 * b.xp.eye(len(x))
    b.sample("y", b.dist.MultivariateNormal(0 * x, covariance), obs=y)


def latent_field(b, x, y):
    level = b.sample("level", b.dist.Normal(2.0, 2.0))
    amplitude = b.sample("amplitude", b.dist.LogNormal(-1.0, 0.5))
    length = b.sample("length", b.dist.LogNormal(-1.0, 0.5))
    white = normal_vector(b, "white", len(x), 1.0)
    covariance = squared_exponential(b, x, amplitude, length) + 1e-4 * b.xp.eye(len(x))
    rate = b.xp.exp(level + b.xp.linalg.cholesky(covariance) @ white)
    with b.plate("periods", len(y)):
        b.sample("y", b.dist.Poisson(rate), obs=y)


def mixture(b, y):
    weights = b.sample("weights", b.dist.Dirichlet(b.xp.ones(2)))
    means = ordered_vector(b, "means", 2, 2.0)
    scales = b.sample("scales", b.dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))
    with b.plate("rows", len(y)):
        blend = b.dist.MixtureSameFamily(b.dist.Categorical(weights), b.dist.Normal(means, scales))
        b.sample("y", blend, obs=y)


def correlated(b, y):
    mean = normal_vector(b, "mean", 3, 5.0)
    scale = b.sample("scale", b.dist.HalfNormal(2.5).expand([3]).to_event(1))
    factor = b.sample("factor", b.dist.LKJCholesky(3, 2.0))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.MultivariateNormal(mean, scale_tril=scale[:, None] * factor), obs=y)


def gamma_lifetimes(b, y):
    shape = b.sample("shape", b.dist.Exponential(0.5))
    rate = b.sample("rate", b.dist.Exponential(1.0))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Gamma(shape, rate), obs=y)
