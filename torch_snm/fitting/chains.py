"""``Chains``: exact draws that start from a fit, with their diagnostics."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_snm.checks.advice import LOW_PRECISION
from torch_snm.distributions.joint import Joint
from torch_snm.estimators.chains.diagnostics import Mixing, mixing, worst_mixing
from torch_snm.estimators.chains.run import TOLERATED_LOSS, TRUSTED_FOR_EACH, Run, collect, spaced
from torch_snm.estimators.status import Flag
from torch_snm.families.transport import chain_count, sampler_from, sampler_without_fit
from torch_snm.fitting.densities import function_target
from torch_snm.fitting.options import Options
from torch_snm.inputs.choices import require_count
from torch_snm.linalg.factors import widen
from torch_snm.reporting.export import to_inference_data
from torch_snm.reporting.summary import QUANTILES, Summary, describe_draws
from torch_snm.runtime import clock
from torch_snm.runtime.progress import EVALUATIONS, Progress
from torch_snm.runtime.randomness import seeded
from torch_snm.runtime.warning import warn
from torch_snm.targets.protocol import Target

# Fewer draws, or moves of a chain, cannot show convergence, so as many are always kept.
_FEWEST_KEPT, _FEWEST_MOVES = 1000, 32
# The slowest coordinate's effective size to reach, as a share of the draws and at the least.
_WANTED_SHARE, _LEAST_WANTED = 0.25, 500
# Below Vehtari's 400 effective draws the diagnostics themselves are unreliable. R-hat is noisy at
# that size, and reaches this limit by chance in about one coordinate of a hundred.
_TRUSTED_SIZE, _TRUSTED_R_HAT = 400, 1.03
# A chain whose moves have less chance than this, over the second half of the run, is stuck.
_STUCK = 0.01
# Without a time limit, the batched gradients to spend on each effective draw that is wanted.
_EFFORT = 10

Named = dict[str, Tensor]


class Outcome(NamedTuple):
    """A run, and the verdict on it."""

    run: Run
    num_samples: int
    message: str
    doubtful: bool


class Chains:
    """Exact draws from many short Hamiltonian chains, as ``mcmc`` returns them.

    Attributes:
        message: the verdict in words.
        doubtful: whether it was a warning.
        num_chains: how many chains ran.
        evaluations: of the density and its gradient, by all chains, warm-up included.
    """

    def __init__(
        self,
        outcome: Outcome,
        values: Named | Tensor,
        describe: Callable[[Any, Sequence[float]], Summary],
        export: Callable[[Tensor, int, dict[str, Named]], Any],
        predict: Callable[[Tensor, tuple, dict], Named] | None = None,
    ) -> None:
        self._predict = predict
        self._run, self._size, self.message, self.doubtful = outcome
        self._values, self._describe, self._export = values, describe, export
        self.num_chains, self.evaluations = len(self._run.last), self._run.evaluations
        if self.doubtful:
            warn(self.message)

    def _each(self, change: Callable[[Tensor], Any]) -> Any:
        """``change`` of the draws ``(chains, moves, *shape)``, of each site if there are sites."""
        shape = self._run.draws.shape[:2]
        if isinstance(self._values, Tensor):
            return change(self._values.unflatten(0, shape))
        return {name: change(value.unflatten(0, shape)) for name, value in self._values.items()}

    def _thinned(self, draws: Tensor) -> Tensor:
        return draws[:, spaced(draws.shape[1], -(-self._size // self.num_chains))]

    def _pooled(self, draws: Tensor) -> Tensor:
        rows = spaced(-(-self._size // self.num_chains) * self.num_chains, self._size)
        return self._thinned(draws).flatten(0, 1)[rows]

    def get_samples(self, group_by_chain: bool = False) -> Any:
        """A dictionary of a model's sites, each ``(num_samples, *shape)``, or a density's tensor.

        With ``group_by_chain`` they are ``(num_chains, draws, *shape)``, where ``draws`` is
        ``num_samples / num_chains``, rounded up.
        """
        if group_by_chain:
            return self._each(self._thinned)
        return self._each(self._pooled)

    @torch.no_grad()
    def predict(self, *args: Any, **kwargs: Any) -> Named:
        """The sites ``(num_samples, *shape)`` under other arguments; see docs/prediction.md."""
        if self._predict is None:
            raise TypeError("predict needs a Pyro model. For a density, work with get_samples().")
        return self._predict(self._pooled(self._run.draws), args, kwargs)

    @functools.cached_property
    def _mixing(self) -> dict[str, Mixing]:
        def of(draws: Tensor) -> Mixing:
            found = mixing(draws.reshape(*draws.shape[:2], -1))
            return Mixing(*(column.view(draws.shape[2:]) for column in found))

        found = self._each(of)
        return found if isinstance(found, dict) else {"theta": found}

    def diagnostics(self) -> dict[str, Any]:
        """Each site's ``r_hat``, ``ess_bulk`` and ``ess_tail``, in the site's shape, by its name.

        A density's one site is ``"theta"``. Beside the sites are the number of ``"divergences"``
        among all the ``"moves"`` after warm-up, and their ``"acceptance rate"``.
        """
        return {
            "divergences": int(self._run.divergences.sum()),
            "moves": self._run.moves * self.num_chains,
            "acceptance rate": float(self._run.acceptance.mean()),
        } | {name: found._asdict() for name, found in self._mixing.items()}

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> Summary:
        """A table of moments, quantiles and diagnostics, with the verdict."""
        table = self._describe(self._values, quantiles)
        columns = table.columns | {
            label: [v for found in self._mixing.values() for v in found[i].flatten().tolist()]
            for i, label in enumerate(Mixing._fields)
        }
        facts = {
            "chains": f"{self.num_chains}, of {self._run.moves:,} moves each after warm-up",
            "divergences": f"{self._run.divergences.sum():,}",
        }
        return Summary(table.title, table.names, columns, facts, self.message, table._preferred)

    def to_arviz(self) -> Any:
        """The draws by chain as ArviZ data, with ``sample_stats``."""
        run = self._run
        stats = {
            "lp": run.log_density,
            "acceptance_rate": run.acceptance,
            "diverging": run.divergences > 0,
        }
        stats = {name: self._thinned(value).flatten() for name, value in stats.items()}
        theta = self._thinned(run.draws).flatten(0, 1)
        return self._export(theta, self.num_chains, {"sample_stats": stats})

    def __repr__(self) -> str:
        return f"<Chains num_samples={self._size}, num_chains={self.num_chains}. {self.message}>"


def _verdict(run: Run, fit: Any, num_samples: int) -> Outcome:
    (chains, moves), (index, size, r_hat) = run.acceptance.shape, worst_mixing(run.draws)
    name, doubts = fit.names[index], []
    facts = f"the least effective size is {size:,.0f}, for {name}, and R-hat is up to {r_hat:.3f}."
    facts = facts if size else f"they made too few moves to measure, at least in {name}."
    if chains * moves < num_samples:
        doubts.append("The chains were stopped before they had enough draws, so some are repeated.")
    if size < max(_TRUSTED_SIZE, TRUSTED_FOR_EACH * chains) or r_hat > _TRUSTED_R_HAT:
        doubts.append(
            f"The chains have not converged: {facts} "
            "Give mcmc a time_limit, or a longer one, and it runs until then if it must. If that "
            f"does not help, check that {name} is identified, with one mode and a proper prior. "
            "If it is the scale of group effects, fit with family='auto'."
        )
    stuck = int((run.acceptance[:, moves // 2 :].mean(1) < _STUCK).sum()) * (moves >= _FEWEST_MOVES)
    if stuck or run.out_of_reach > TOLERATED_LOSS:
        sign = f"{run.out_of_reach:.1%} of the moves with the finest step diverged"
        doubts.append(
            f"{f'{stuck} of the chains got stuck' if stuck else sign}, so the draws may miss a "
            "narrow part of the posterior. Fit with family='auto', or write group effects in the "
            "non-centred form."
        )
    if fit.flags & Flag.MULTIMODAL:
        doubts.append(
            "The posterior has modes that the fit does not cover, and chains cannot find or weigh "
            "those. Fit with family='mixture', or constrain the model to one mode."
        )
    if fit.flags & Flag.LOW_PRECISION:
        doubts = [LOW_PRECISION]  # Rounded draws spoil the other diagnostics.
    message = " ".join(doubts) or f"The chains have converged: {facts}"
    return Outcome(run, num_samples, message, bool(doubts))


@contextlib.contextmanager
def sampling(options: Options, num_samples: int) -> Iterator[None]:
    """The time limit and the progress bar of a whole call."""
    require_count(num_samples, "num_samples")
    bar = Progress(0, EVALUATIONS, options.progress)  # The total is not known in advance.
    deadline = clock.deadline_in(options.time_limit)
    with clock.until(deadline), clock.showing(bar), torch.inference_mode(False), torch.no_grad():
        yield


def run_chains(
    log_density: Callable[..., Tensor],
    args: tuple,
    fit: Any,
    q: Joint,
    start: Tensor,
    num_samples: int,
    seed: int | None,
) -> Outcome:
    """Chains from ``q``, or if ``fit`` failed, from its last point or ``start`` ``(p,)``."""
    dtype, guesses = start.dtype, widen(torch.stack([fit.mode.to(start), start]))
    centre = widen(q.bulk()[0].detach()) if fit.converged else guesses[0]
    target = function_target(log_density, args, centre).prepared(centre)
    seed = int(torch.randint(1 << 62, (), device="cpu")) if seed is None else seed
    starts = fit._chain_starts
    chains = chain_count(target, q if fit.converged else None) if starts is None else len(starts)
    kept = max(num_samples, _FEWEST_KEPT, _FEWEST_MOVES * chains)
    wanted = max(_LEAST_WANTED, _WANTED_SHARE * kept)
    allowance = _EFFORT * max(wanted, _FEWEST_KEPT)
    gradients = math.inf if clock.has_deadline() else allowance
    # Where the referee's chains did not settle, these may still be on their way into a tail.
    unsettled = fit.flags & Flag.REFEREED and fit.flags & Flag.UNRELIABLE_MOMENTS

    def sample(target: Target) -> Run:
        if fit.converged:
            sampler = sampler_from(target, q, starts)
        else:
            sampler = sampler_without_fit(target, guesses)
        moves, least = -(-kept // len(sampler.theta)), allowance if unsettled else 0
        return collect(sampler, gradients, moves, wanted, lambda x: x.to(dtype), for_a_tail=least)

    with seeded(seed, centre.device):
        run = sample(target)
        if not target.agrees_with_model(run.last.unsqueeze(0)):
            run = sample(target.untraced())
    return _verdict(run, fit, num_samples)


def _describe(names: Sequence[str], draws: Tensor, quantiles: Sequence[float]) -> Summary:
    return Summary("Posterior", names, describe_draws(widen(draws), quantiles), {}, "")


def _export(names: Sequence[str], theta: Tensor, chains: int, extra: dict[str, Named]) -> Any:
    groups = {"posterior": {"theta": theta}} | extra
    return to_inference_data(groups, {"theta": ["parameter"]}, {"parameter": list(names)}, chains)


def from_density(
    fit: Any, log_density: Callable[..., Tensor], args: tuple, num_samples: int, **settings: Any
) -> Chains:
    """What ``Fit.mcmc`` does."""
    options, origin = Options(**settings), torch.zeros_like(fit.mode)
    with sampling(options, num_samples):
        outcome = run_chains(
            log_density, args, fit, fit.distribution, origin, num_samples, options.seed
        )
    describe, export = (functools.partial(view, fit.names) for view in (_describe, _export))
    return Chains(outcome, outcome.run.draws.flatten(0, 1), describe, export)
