"""Candidates as a ``Fit`` stores them: named tensors, each with a leading problem dimension."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_snm.checks.comparison import Errors
from torch_snm.checks.report import Diagnostics
from torch_snm.engines.protocol import Candidate, Request
from torch_snm.estimators.batches import positions
from torch_snm.estimators.status import Status
from torch_snm.families import packing
from torch_snm.families.protocol import Tensors
from torch_snm.families.table import NESTED, to_tensors
from torch_snm.linalg.factors import rows
from torch_snm.planning.standings import Standings

Columns = dict[str, Tensor]
SINGLE_ONLY = ("log_weights", "chain_starts")
"""These are as long as the draws were many, so a batch does not keep them."""
# Past this many coordinates, a placeholder that may be nested is, and needs no dense matrix.
_LARGEST_DENSE_PLACEHOLDER = 256


def error_columns(errors: Errors, p: int) -> Columns:
    """What a ``Fit`` keeps of ``errors`` in p coordinates and then the other quantities."""
    worst = errors.faults().amax(-1).argmax(-1)
    return {
        "accuracy": 100 * errors.accuracy[:, :p],
        "quantity_accuracy": 100 * errors.accuracy[:, p:],
        "worst": worst,
        "worst_findings": errors.stacked().take_along_dim(worst[:, None, None], 1).squeeze(1),
    }


def _diagnostic_columns(diagnostics: Diagnostics, p: int) -> Columns:
    own = {name: value for name, value in vars(diagnostics).items() if isinstance(value, Tensor)}
    return own | error_columns(diagnostics.errors, p)


@dataclass(frozen=True)
class Form:
    """Which columns the problems of one call have."""

    request: Request
    quantities: int

    def _stored(self, tensors: Tensors) -> Columns:
        # Packed rows let problems of different families share a batch.
        return packing.pack(tensors) if self.request.may_nest else tensors

    def placeholder(self, point: Tensor) -> Columns:
        """A unit Gaussian at ``point`` ``(B, p)``, with the worst diagnostics."""
        point = point.nan_to_num(0, 0, 0).clamp(-1e30, 1e30)
        request, zero, p = self.request, torch.zeros_like(point[:, 0]), point.shape[1]
        sparse = request.must_nest or (request.may_nest and p > _LARGEST_DENSE_PLACEHOLDER)
        family = NESTED if sparse else request.families[0]
        columns = self._stored(family.placeholder(point)) | {"mode": point, "shrinkage": zero}
        return columns | self._unchecked(point)

    def _unchecked(self, point: Tensor) -> Columns:
        if not self.request.draws:
            return {}
        zero, p = torch.zeros_like(point[:, 0]), point.shape[1]
        errors = Errors.of_accuracy(point.new_zeros(len(point), p + self.quantities))
        endless = zero + math.inf
        return _diagnostic_columns(
            Diagnostics(errors, zero, endless, endless, -endless, zero.long()), p
        )

    def _of_candidate(self, candidate: Candidate) -> Columns:
        q, report, mode = candidate.distribution, candidate.report, candidate.mode
        culprit = 0 * report.status if candidate.culprit is None else candidate.culprit
        columns = {"status": report.status, "flags": report.flags, "culprit": culprit}
        if q is None or candidate.shrinkage is None:
            return columns | self.placeholder(mode)
        tensors = {k: v if q.batch_shape else v[None] for k, v in to_tensors(q).items()}
        columns |= self._stored(tensors) | {"mode": mode, "shrinkage": candidate.shrinkage}
        if self.request.may_nest:
            columns["structure"] = _text_rows([candidate.structure] * len(mode), mode.device)
        if candidate.chain_starts is not None:
            columns["chain_starts"] = candidate.chain_starts
        if report.diagnostics is None:
            return columns | self._unchecked(mode)
        return columns | _diagnostic_columns(report.diagnostics, mode.shape[1])

    def columns(self, standings: Standings, earlier: str = "") -> Columns:
        """Those of each problem's best candidate. A failed one gives way to a placeholder.

        ``earlier`` says what was tried before these standings began.
        """
        total, columns = len(standings.loss), Columns()
        for candidate in standings.candidates():
            if total == 1:
                columns.clear()
            place(columns, candidate.index, self._of_candidate(candidate), total)
        if len(failed := positions(columns["status"] != Status.OK)):
            place(columns, failed, self.placeholder(columns["mode"][failed]), total)
        if self.request.draws:
            columns["evaluations"] = standings.evaluations
        if self.request.draws or earlier:
            stories = ["; ".join(filter(None, (earlier, story))) for story in standings.stories()]
            columns["attempts"] = _text_rows(stories, standings.loss.device)
        return columns


def _text_rows(lines: list[str], device: torch.device) -> Tensor:
    """``(B, length)``: the bytes of each line, padded with zeros."""
    places = {line: i for i, line in enumerate(dict.fromkeys(lines))}
    encoded = [packing.encode_text(line, device) for line in places]
    index = torch.tensor([places[line] for line in lines], device="cpu")
    return rows(torch.nn.utils.rnn.pad_sequence(encoded, batch_first=True), index)


def place(columns: Columns, where: Tensor | slice, part: Columns, total: int) -> None:
    """Write ``part`` into the rows ``where`` of ``total``. Packed rows and text grow to fit."""
    for name, value in part.items():
        if total > 1 and name in SINGLE_ONLY:
            continue
        if name not in columns:
            columns[name] = value.new_zeros(total, *value.shape[1:])
        whole = columns[name]
        if whole.shape[1:] != value.shape[1:]:
            width = max(whole.shape[1], value.shape[1])
            whole, value = (
                torch.nn.functional.pad(v, (0, width - v.shape[1])) if v.shape[1] < width else v
                for v in (whole, value)
            )
            columns[name] = whole
        whole[where] = value
