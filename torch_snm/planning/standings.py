"""Each problem's best candidate so far, and the story of the others."""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.checks import advice
from torch_snm.engines.protocol import Candidate, Declined, Engine, Problem
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import FLAT, name_of
from torch_snm.runtime import clock

_RIVAL_MODES = Flag.MULTIMODAL | Flag.MODES_COVERED


class _Attempt(NamedTuple):
    engine: str
    outcome: str
    led: bool
    """Whether it was the best so far."""


class Standings:
    """For B problems. Each public tensor is ``(B,)``, and describes the candidate that is kept."""

    def __init__(self, problem: Problem) -> None:
        self.problem, zero = problem, torch.zeros_like(problem.index)
        self.loss = torch.full_like(problem.start[:, 0], torch.inf)
        self.worst_accuracy = torch.zeros_like(self.loss)
        self.usable, self.acceptable, self.flags = zero.bool(), zero.bool(), zero.clone()
        self.evaluations = zero.clone()
        """Those of every engine, kept or not."""
        self._candidates: list[Candidate] = []
        self._tried: dict[Engine, Tensor] = defaultdict(zero.bool)
        self._kept: dict[Engine, Tensor] = defaultdict(zero.bool)
        self._late, self._multimodal = zero.bool(), zero.bool()
        self._attempts: dict[int, list[_Attempt]] = defaultdict(list)
        self._refusal = ""

    @property
    def answered(self) -> Tensor:
        """Where there is a candidate, if only a failed one."""
        return self.loss < torch.inf

    def tried(self, engine: Engine) -> Tensor:
        return self._tried[engine]

    def kept(self, engine: Engine) -> Tensor:
        """Where the best candidate is ``engine``'s."""
        return self._kept[engine]

    def enter(self, engine: Engine, outcome: Candidate | Declined) -> None:
        """Take in what ``engine`` has made of some problems."""
        index = outcome.index
        self._tried[engine][index] = True
        if isinstance(outcome, Declined):
            self.evaluations[index] += outcome.evaluations
            self._refusal = self._refusal or outcome.reason
            cause = outcome.reason.split(". ")[0].rstrip(".")
            self._note(index, engine, f"declined: {cause[0].lower()}{cause[1:]}")
            return
        self._multimodal[index] |= outcome.report.flags & _RIVAL_MODES != 0
        candidate = self._with_known_modes(outcome)
        report = candidate.report
        self._late[index] |= clock.missed()
        found = report.diagnostics
        self.evaluations[index] += candidate.wasted if found is None else found.evaluations
        losses = report.loss(self.problem.dimension).to(self.loss)
        better = losses <= self.loss[index]
        self.loss[index] = losses.minimum(self.loss[index])
        # Methods without draws have one engine and one family.
        all_lead = self.problem.request.draws and self._describe(engine, candidate, better)
        won = candidate.where(better) if self._candidates and not all_lead else candidate
        if len(won.index):
            self._keep(engine, won)

    def _with_known_modes(self, candidate: Candidate) -> Candidate:
        """Modes that one engine has seen do not go away because another misses them."""
        uncovered = candidate.report.flags & Flag.MODES_COVERED == 0
        return candidate.flagged((self._multimodal[candidate.index] & uncovered) * Flag.MULTIMODAL)

    def _keep(self, engine: Engine, candidate: Candidate) -> None:
        index, report = candidate.index, candidate.report
        self._candidates.append(candidate)
        for kept in self._kept.values():
            kept[index] = False
        self._kept[engine][index] = True
        self.usable[index], self.flags[index] = report.status == Status.OK, report.flags
        self.acceptable[index] = report.acceptable
        if report.diagnostics is not None:
            self.worst_accuracy[index] = report.diagnostics.errors.accuracy.amin(-1)

    def pass_over(self, engine: Engine, skipped: Tensor, reason: str) -> None:
        """``engine`` would have got the ``skipped`` problems, but for ``reason``."""
        self._note(self.problem.index[skipped], engine, reason)

    def interrupt(self, engine: Engine, waiting: Tensor) -> None:
        """Time ran out before ``engine`` had finished some of the ``waiting`` problems."""
        unfinished = waiting & ~self.tried(engine)
        self._late |= unfinished
        self.pass_over(engine, unfinished, "out of time")

    def _note(self, index: Tensor, engine: Engine, outcome: str) -> None:
        for position in index.tolist():
            self._attempts[position].append(_Attempt(engine.name, outcome, False))

    def _describe(self, engine: Engine, candidate: Candidate, better: Tensor) -> bool:
        """Add ``candidate`` to its problems' stories. Returns whether all of it is ``better``."""
        report, q = candidate.report, candidate.distribution
        family = "" if q is None else name_of(q)
        compared = 0 * report.status if candidate.compared is None else candidate.compared
        flagged = report.flags | clock.missed() * Flag.CUT_SHORT
        facts = torch.stack([candidate.index, better, report.status, flagged, compared]).tolist()
        for position, led, status, flags, tried in zip(*facts, strict=True):
            others = tuple(name for rank, name in enumerate(FLAT) if tried >> rank & 1)
            outcome = advice.in_brief(status, flags, family, others)
            self._attempts[position].append(_Attempt(candidate.name or engine.name, outcome, led))
        return all(facts[1])

    def stories(self) -> list[str]:
        """For each problem, what was tried and what came of it, in a line."""
        lines = []
        for position in range(len(self.loss)):
            attempts = self._attempts[position]
            parts = [f"{attempt.engine} ({attempt.outcome})" for attempt in attempts]
            leaders = [attempt.engine for attempt in attempts if attempt.led]
            if leaders and len(attempts) > 1:
                parts.append(f"kept the {leaders[-1]}")
            lines.append("; ".join(parts))
        return lines

    def candidates(self) -> list[Candidate]:
        """They cover every problem, and later ones replace earlier ones.

        Raises:
            ValueError: if every engine declined some problem.
        """
        found, unanswered = list(self._candidates), ~self.answered
        if unanswered.any():
            if not clock.missed():
                raise ValueError(self._refusal)
            found.append(Candidate.without_fit(self.problem.where(unanswered), Status.OK))
        late = (self._late | unanswered) * Flag.CUT_SHORT
        return [self._with_known_modes(one).flagged(late[one.index]) for one in found]
