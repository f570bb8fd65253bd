"""Multilevel, time-series and Gaussian-process models, against the backend of ``backends.py``.

Every model names its effects on their own scale, whichever form it samples them in.
"""

from .models import normal_vector, squared_exponential


def effects(b, name, size, scale, centred=False, mean=0.0):
    with b.plate(f"{name}_levels", size):
        if centred:
            return b.sample(name, b.dist.Normal(mean, scale))
        return b.deterministic(
            name, mean + scale * b.sample(f"{name}_raw", b.dist.Normal(0.0, 1.0))
        )


def correlated_slopes(b, days, group, y):
    beta = normal_vector(b, "beta", 2, 500.0)
    tau = b.sample("tau", b.dist.HalfNormal(50.0).expand([2]).to_event(1))
    tril = b.sample("tril", b.dist.LKJCholesky(2, 2.0))
    sigma = b.sample("sigma", b.dist.HalfNormal(50.0))
    with b.plate("subjects", 18):
        raw = normal_vector(b, "raw", 2, 1.0)
    line = b.deterministic("line", beta + tau * (raw @ tril.T))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(line[group, 0] + line[group, 1] * days, sigma), obs=y)


def binomial_groups(b, X, group, size, y, groups):
    beta = normal_vector(b, "beta", X.shape[1], 5.0)
    effect = effects(b, "effect", groups, b.sample("tau", b.dist.HalfNormal(1.0)))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Binomial(size, logits=X @ beta + effect[group]), obs=y)


def binary_groups(b, X, group, y, groups):
    beta = normal_vector(b, "beta", X.shape[1], 5.0)
    effect = effects(b, "effect", groups, b.sample("tau", b.dist.HalfNormal(2.5)))
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Bernoulli(logits=X @ beta + effect[group]), obs=y)


def crossed_binary(b, X, first, second, y, levels):
    beta = normal_vector(b, "beta", X.shape[1], 5.0)
    tau = b.sample("tau", b.dist.HalfNormal(2.0).expand([2]).to_event(1))
    u, v = effects(b, "person", levels[0], tau[0]), effects(b, "item", levels[1], tau[1])
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Bernoulli(logits=X @ beta + u[first] + v[second]), obs=y)


def crossed_linear(b, X, first, second, y, levels):
    beta = normal_vector(b, "beta", X.shape[1], 50.0)
    tau = b.sample("tau", b.dist.HalfNormal(2.5).expand([2]).to_event(1))
    sigma = b.sample("sigma", b.dist.HalfNormal(2.5))
    u = effects(b, "first", levels[0], tau[0], centred=True)
    v = effects(b, "second", levels[1], tau[1], centred=True)
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(X @ beta + u[first] + v[second], sigma), obs=y)


def overdispersed_counts(b, X, group, y, groups):
    beta = normal_vector(b, "beta", X.shape[1], 5.0)
    tau = b.sample("tau", b.dist.HalfNormal(1.0).expand([2]).to_event(1))
    subject, visit = effects(b, "subject", groups, tau[0]), effects(b, "visit", len(y), tau[1])
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Poisson(b.xp.exp(X @ beta + subject[group] + visit)), obs=y)


def volatility(b, y, centred=True):
    level = b.sample("level", b.dist.Normal(0.0, 5.0))
    memory = 2 * b.sample("persistence", b.dist.Beta(20.0, 1.5)) - 1
    sigma = b.sample("sigma", b.dist.HalfNormal(1.0))
    first = sigma / b.xp.sqrt(1 - memory**2)
    if centred:
        h = b.sample("h", b.dist.ImproperUniform(b.dist.constraints.real, (), (len(y),)))
        b.factor("start", b.dist.Normal(level, first).log_prob(h[0]))
        b.factor(
            "steps", b.dist.Normal(level + memory * (h[:-1] - level), sigma).log_prob(h[1:]).sum()
        )
    else:  # For the reference only.
        from jax import lax

        raw = normal_vector(b, "raw", len(y), 1.0)
        shocks = (sigma * raw).at[0].set(first * raw[0])
        path = lax.scan(lambda last, shock: (memory * last + shock,) * 2, 0.0, shocks)[1]
        h = b.deterministic("h", level + path)
    with b.plate("days", len(y)):
        b.sample("y", b.dist.Normal(0.0, b.xp.exp(h / 2)), obs=y)


def latent_process(b, x, place, y, collapsed=False):
    amplitude = b.sample("amplitude", b.dist.LogNormal(0.0, 1.0))
    length = b.sample("length", b.dist.LogNormal(-1.0, 1.0))
    noise = b.sample("noise", b.dist.HalfNormal(1.0))
    kernel = squared_exponential(b, x, amplitude, length) + 1e-6 * b.xp.eye(len(x))
    white = normal_vector(b, "white", len(x), 1.0)
    if collapsed:  # For the reference only: the process has a closed form given the rest.
        total = kernel[place][:, place] + noise**2 * b.xp.eye(len(y))
        b.sample("y", b.dist.MultivariateNormal(0 * y, total), obs=y)
        gain = b.xp.linalg.solve(total, kernel[place]).T
        b.deterministic("f", gain @ y + b.xp.linalg.cholesky(kernel - gain @ kernel[place]) @ white)
        return
    f = b.deterministic("f", b.xp.linalg.cholesky(kernel) @ white)
    with b.plate("rows", len(y)):
        b.sample("y", b.dist.Normal(f[place], noise), obs=y)


def schools(b, y, se, centred):
    mu = b.sample("mu", b.dist.Normal(0.0, 5.0))
    effect = effects(b, "effect", 8, b.sample("tau", b.dist.HalfCauchy(5.0)), centred, mu)
    with b.plate("rows", 8):
        b.sample("y", b.dist.Normal(effect, se), obs=y)
