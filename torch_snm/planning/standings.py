"""Each problem's best candidate so far, and the story of the others."""

import dataclasses

import torch
from torch import Tensor

from torch_snm.checks import advice
from torch_snm.engines.protocol import Candidate, Declined, Engine, Problem
from torch_snm.estimators.batches import count
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import FLAT, name_of
from torch_snm.runtime import clock


class Standings:
    """For B problems. Each tensor is ``(B,)``, and describes the candidate that is kept."""

    def __init__(self, problem: Problem) -> None:
        self.problem, zero = problem, torch.zeros_like(problem.index)
        self.loss = torch.full_like(problem.start[:, 0], torch.inf)
        self.worst_accuracy = torch.zeros_like(self.loss)
        self.usable, self.acceptable = zero.bool(), zero.bool()
        self.flags, self.evaluations = zero.clone(), zero.clone()
        """``evaluations`` counts those of every engine."""
        self._candidates: list[Candidate] = []
        self._engines: list[Engine] = []
        self._winner = zero - 1
        self._tried: dict[Engine, Tensor] = {}
        self._late, self._multimodal = zero.bool(), zero.bool()
        self._refusal = ""
        # Problems with the same story share it.
        self._stories, self._story = [""], zero.clone()

    @property
    def answered(self) -> Tensor:
        """Where there is a candidate, if only a failed one."""
        return self._winner >= 0

    def tried(self, engine: Engine) -> Tensor:
        return self._tried.setdefault(engine, torch.zeros_like(self.usable))

    def kept(self, engine: Engine) -> Tensor:
        """Where the best candidate is ``engine``'s."""
        own = [other == engine for other in self._engines] + [False]
        return torch.tensor(own, device=self._winner.device)[self._winner]

    def enter(self, engine: Engine, outcome: Candidate | Declined) -> None:
        """Take in what ``engine`` has made of some problems."""
        index = outcome.index
        self.tried(engine)[index] = True
        if isinstance(outcome, Declined):
            self.evaluations[index] += outcome.evaluations
            self._refusal = self._refusal or outcome.reason
            cause = outcome.reason.split(". ")[0].rstrip(".")
            self._tell(index, f"{engine.name} (declined: {cause[0].lower()}{cause[1:]})")
            return
        # Modes that one engine has seen do not go away because the next one misses them.
        report = outcome.report
        missed = self._multimodal[index] & (report.flags & Flag.MODES_COVERED == 0)
        report = dataclasses.replace(report, flags=report.flags | missed * Flag.MULTIMODAL)
        self._multimodal[index] = report.flags & Flag.MULTIMODAL != 0
        self._late[index] |= clock.missed()
        if report.diagnostics is not None:
            self.evaluations[index] += report.diagnostics.evaluations
        outcome = dataclasses.replace(outcome, report=report)
        self._describe(engine, outcome)
        losses = report.loss(self.problem.dimension).to(self.loss)
        better = losses <= self.loss[index]
        self.loss[index] = losses.minimum(self.loss[index])
        if len((won := outcome.where(better)).index):
            self._keep(engine, won)

    def _keep(self, engine: Engine, candidate: Candidate) -> None:
        index, report = candidate.index, candidate.report
        self._winner[index] = len(self._candidates)
        self._candidates.append(candidate)
        self._engines.append(engine)
        self.usable[index], self.flags[index] = report.status == Status.OK, report.flags
        self.acceptable[index] = report.acceptable
        if report.diagnostics is not None:
            self.worst_accuracy[index] = report.diagnostics.errors.accuracy.amin(-1)

    def cut_short(self, waiting: Tensor) -> Tensor:
        """Time is up, so those with a fit keep it. Returns the others that are ``waiting``."""
        self._late |= waiting
        return waiting & ~self.usable

    def interrupt(self, engine: Engine, waiting: Tensor) -> None:
        """``engine`` was stopped while it had some of the ``waiting`` problems."""
        unfinished = waiting & ~self.tried(engine)
        self._late |= unfinished
        self._tell(self.problem.index[unfinished], f"{engine.name} (out of time)")

    def _tell(self, index: Tensor, words: str) -> None:
        before, which = self._story[index].unique(return_inverse=True)
        self._story[index] = len(self._stories) + which
        self._stories += [f"{self._stories[i]}; {words}".lstrip("; ") for i in before.tolist()]

    def _describe(self, engine: Engine, candidate: Candidate) -> None:
        if not self.problem.request.draws:
            return  # Such methods have one engine and one family.
        report, q = candidate.report, candidate.distribution
        compared = 0 * report.status if candidate.compared is None else candidate.compared
        facts = torch.stack([report.status, report.flags & advice.DOUBTS, compared], 1)
        for status, flags, number in sorted(set(map(tuple, facts.tolist()))):
            words = advice.in_brief(Status(status), Flag(flags))
            if q is not None and (others := [f for f in list(FLAT)[:number] if f != name_of(q)]):
                words += f", with {name_of(q)} preferred to {' and '.join(others)}"
            alike = (facts == facts.new_tensor([status, flags, number])).all(1)
            self._tell(candidate.index[alike], f"{engine.name} ({words})")

    def stories(self) -> tuple[list[str], Tensor]:
        """What was tried, in a line, and which line ``(B,)`` is each problem's."""
        pairs = (self._story * (len(self._engines) + 1) + self._winner + 1).unique(
            return_inverse=True
        )
        lines = []
        for pair in pairs[0].tolist():
            story, winner = divmod(pair, len(self._engines) + 1)
            line = self._stories[story]
            several = winner and "; " in line
            lines.append(f"{line}; kept the {self._engines[winner - 1].name}" if several else line)
        return lines, pairs[1]

    def candidates(self) -> list[Candidate]:
        """They cover every problem, and later ones replace earlier ones.

        Raises:
            ValueError: if every engine declined some problem.
        """
        found, unanswered = list(self._candidates), ~self.answered
        if count(unanswered) != [0]:
            if not clock.missed():
                raise ValueError(self._refusal)
            found.append(Candidate.without_fit(self.problem.where(unanswered), Status.OK))
        late = (self._late | unanswered) * Flag.CUT_SHORT
        return [
            dataclasses.replace(
                c, report=dataclasses.replace(c.report, flags=c.report.flags | late[c.index])
            )
            for c in found
        ]
