"""The one loop that runs a plan."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from torch_snm.engines.protocol import Engine, Problem
from torch_snm.estimators.batches import count
from torch_snm.estimators.budget import Budget
from torch_snm.planning.standings import Standings
from torch_snm.runtime import clock


@dataclass(frozen=True)
class Step:
    """An engine, and ``when`` it gets problems ``(B,)`` that have no acceptable fit so far."""

    engine: Engine
    when: Callable[[Problem, Standings], Tensor | bool]


def run_plan(plan: Sequence[Step], problem: Problem, budget: Budget) -> Standings:
    """Each problem's first acceptable candidate, or else its best."""
    standings = Standings(problem)
    for step in plan:
        if (wanted := step.when(problem, standings)) is False:
            continue
        waiting = _affordable(step.engine, ~standings.acceptable & wanted, standings, budget)
        try:
            with clock.enforced():
                for part, left in _by_spending(problem, standings, waiting, budget):
                    for outcome in step.engine.fit(part, left):
                        standings.enter(step.engine, outcome)
        except clock.OutOfTime:
            standings.interrupt(step.engine, waiting)
            break
    return standings


def _affordable(engine: Engine, waiting: Tensor, standings: Standings, budget: Budget) -> Tensor:
    """``waiting``, less those that have a usable fit and too little left for another."""
    fitted = waiting & standings.usable
    if clock.has_deadline() and count(fitted) != [0] and clock.out_of_time():
        standings.interrupt(engine, fitted)
        return waiting & ~fitted
    if not budget.strict:
        return waiting
    # With under half of the budget left, a second fit would be worse than the first.
    spent = fitted & (2 * standings.evaluations > budget.evaluations)
    standings.pass_over(engine, spent, "too little budget left")
    return waiting & ~spent


def _by_spending(
    problem: Problem, standings: Standings, waiting: Tensor, budget: Budget
) -> Iterator[tuple[Problem, Budget]]:
    """The ``waiting`` problems, in groups that have the same budget left."""
    spent = standings.evaluations.clone()  # It grows while the groups are fitted.
    if budget.strict:
        for amount in spent[waiting].unique().tolist():
            yield problem.where(waiting & (spent == amount)), budget.less(amount)
    elif len((part := problem.where(waiting)).index):
        yield part, budget
