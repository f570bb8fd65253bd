"""``Fit``: an approximation with its diagnostics."""

import dataclasses
import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_snm.checks import advice
from torch_snm.distributions.joint import Joint
from torch_snm.engines.methods import GLM_METHODS
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.packing import decode_text
from torch_snm.families.table import family_of, from_tensors, name_of, to_tensors
from torch_snm.fitting import chains, storage
from torch_snm.fitting.resampling import draw, resampled_draws
from torch_snm.reporting.export import to_inference_data
from torch_snm.reporting.summary import QUANTILES, Summary, describe_margins


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """An immutable result with batch shape ``(...)``. A batched one can be indexed.

    Attributes:
        distribution: the approximation. A failed problem holds a unit Gaussian as a placeholder.
        mode: ``(..., p)``; the search's last point where ``flags`` has ``NO_MODE``.
        status: ``(...)``, values of ``Status``.
        flags: ``(...)``, bit masks of ``Flag``: what was done, repaired or doubted.
        shrinkage: ``(...)``; 1 for an exact match, 0 for a Gaussian fallback.
        method: the method's name.
        names: the p coordinates' names.
        pareto_k: ``(...)``, of the last proposal. This and the rest are None without draws.
        final_pareto_k: ``(...)``, of the approximation itself.
        ess: ``(...)``, the effective sample size behind the moments.
        log_evidence: ``(...)``, the log of the density's integral.
        accuracy: ``(..., p)``, each margin's estimated L1 accuracy in percent.
        evaluations: ``(...)``, density evaluations spent on draws.
        log_weights: ``(draws,)``, the last proposal's unsmoothed log weights; single fits only.
        trace: from ``refine`` only: the bound on the log evidence at each step, and last the
            estimate of the log evidence itself.
    """

    distribution: Joint
    mode: Tensor
    status: Tensor
    flags: Tensor
    shrinkage: Tensor
    method: str
    names: tuple[str, ...]
    _culprit: Tensor
    pareto_k: Tensor | None = None
    final_pareto_k: Tensor | None = None
    ess: Tensor | None = None
    log_evidence: Tensor | None = None
    accuracy: Tensor | None = None
    evaluations: Tensor | None = None
    log_weights: Tensor | None = None
    trace: Tensor | None = None
    _quantities: tuple[str, ...] = ()
    _quantity_accuracy: Tensor | None = None
    _worst: Tensor | None = None
    _worst_findings: Tensor | None = None
    _structure: Tensor | None = None
    _attempts: Tensor | None = None
    _chain_starts: Tensor | None = None

    @classmethod
    def _from_columns(
        cls,
        columns: dict[str, Tensor],
        method: str,
        names: Sequence[str],
        quantities: Sequence[str],
        validate_args: bool | None = None,
    ) -> "Fit":
        fields = {f.name: columns.get(f.name.lstrip("_")) for f in dataclasses.fields(cls)}
        given = {
            "distribution": from_tensors(columns, validate_args),
            "method": method,
            "names": tuple(names),
            "_quantities": tuple(quantities),
        }
        return cls(**fields | given)  # type: ignore[arg-type]

    def _columns(self) -> dict[str, Tensor]:
        own = {k.lstrip("_"): v for k, v in vars(self).items() if isinstance(v, Tensor)}
        return own | to_tensors(self.distribution)

    @property
    def batch_shape(self) -> torch.Size:
        return self.status.shape

    @property
    def family(self) -> str:
        return name_of(self.distribution)

    @property
    def converged(self) -> Tensor:
        """Where ``(...)`` there is a fit."""
        return self.status == Status.OK

    @property
    def doubtful(self) -> Tensor:
        """Where ``(...)`` there is a fit that gave a warning."""
        return self.converged & (self.flags & advice.DOUBTS != 0)

    def __getitem__(self, index: Any) -> "Fit":
        if not self.batch_shape:
            raise IndexError("This Fit holds one problem, so it cannot be indexed.")
        positions = torch.arange(self.status.numel(), device=self.status.device)
        return self._at(positions.view(self.batch_shape)[index])

    def _at(self, chosen: Tensor | int, validate_args: bool | None = None) -> "Fit":
        last = len(self.batch_shape) - 1
        columns = {name: value.flatten(0, last)[chosen] for name, value in self._columns().items()}
        return self._from_columns(columns, self.method, self.names, self._quantities, validate_args)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This Fit holds one problem, so it has no length.")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator["Fit"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def _require_single(self, action: str) -> None:
        if self.batch_shape:
            raise ValueError(f"{action} takes one problem. Index the batch first, as in fit[0].")
        if not self.converged:
            raise FitError(f"{action} needs a fit, and this one failed. {self.message}", self)

    def _failure(self) -> str:
        status = Status(int(self.status))
        text = advice.FAILURES[status].format(name=self.names[int(self._culprit)])
        method = GLM_METHODS.get(self.method)
        searched = status in (Status.MAX_STEPS, Status.STALLED, Status.FLAT)
        if searched and self.flags & Flag.NO_MODE and (method is None or method.needs_mode):
            text += advice.NEEDS_MODE.format(method=self.method)
        if self.flags & Flag.SEPARATED:
            text += f" {advice.SEPARATION}"
        return text

    def _doubts(self) -> str:
        if self.accuracy is None:
            return advice.doubts(int(self.flags), "", self.method, self.family, {})
        keys, (least, index) = ("pareto_k", "final_pareto_k", "ess"), self.accuracy.min(0)
        row = torch.stack([least / 100, *[0 * least] * 5])  # All that format 1 kept.
        if self._worst is not None and self._worst_findings is not None:
            row, index = self._worst_findings, self._worst
        # One read of the device. Each half of the flags is exact even in float32.
        parts = self.flags >> 16, self.flags & 0xFFFF, index, *(getattr(self, key) for key in keys)
        high, low, place, *numbers = torch.stack([part.to(least) for part in parts]).tolist()
        worst = advice.fault((*self.names, *self._quantities)[int(place)], row)
        facts = dict(zip(keys, numbers, strict=True))
        return advice.doubts(int(high) << 16 | int(low), worst, self.method, self.family, facts)

    def _census(self) -> str:
        total, sentences = self.status.numel(), []
        masks = torch.stack([~self.converged, self.doubtful]).reshape(2, total).long()
        found = torch.stack([masks.sum(1), masks.argmax(1)], 1).tolist() if total else [[0, 0]] * 2
        for word, (number, first) in zip(("failed", "are doubtful"), found, strict=True):
            if number:
                index = ", ".join(map(str, np.unravel_index(first, self.batch_shape)))
                one = self._at(first, validate_args=False)
                why = one._failure() if word == "failed" else one._doubts()
                sentences.append(
                    f"{number:,} of {total:,} problems {word}. The first is fit[{index}]: {why}"
                )
        return " ".join(sentences) or f"All {total:,} problems have a fit, and none gave a warning."

    @property
    def message(self) -> str:
        """The verdict in words, with the remedy where there is a failure or a doubt."""
        if self.batch_shape:
            return self._census()
        if not self.converged:
            return self._failure()
        if self.doubtful:
            return self._doubts()
        if self.accuracy is None:
            return advice.UNCHECKED
        return f"Good fit: estimated marginal accuracy {self.accuracy.mean():.1f}%."

    def _accuracies(self) -> dict[str, float]:
        """The estimated accuracy of each coordinate and quantity, by name."""
        found = (
            {}
            if self.accuracy is None
            else dict(zip(self.names, self.accuracy.tolist(), strict=True))
        )
        if self._quantity_accuracy is not None:
            found |= zip(self._quantities, self._quantity_accuracy.tolist(), strict=True)
        return found

    def _diagnostics(self) -> dict[str, str]:
        facts = {"method": self.method, "family": self.family, "shrinkage": f"{self.shrinkage:.2f}"}
        for label, text in (("structure", self._structure), ("tried", self._attempts)):
            if text is not None and text.any():
                facts[label] = decode_text(text)
        if self.ess is not None:
            facts |= {
                "effective sample size": f"{self.ess:,.0f}",
                "Pareto k of the proposal": f"{self.pareto_k:.2f}",
                "Pareto k of the fit": f"{self.final_pareto_k:.2f}",
                "log evidence": f"{self.log_evidence:.2f}",
            }
        notes = ", ".join(note for flag, note in advice.NOTES.items() if self.flags & flag)
        return facts | ({"steps": notes} if notes else {})

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> Summary:
        """A table of each coordinate's moments and quantiles, the diagnostics and a verdict."""
        self._require_single("summary")
        columns = describe_margins(self.distribution.marginals(), quantiles)
        if self.accuracy is not None:
            columns["accuracy"] = self.accuracy.tolist()
        preferred = None
        if (part := family_of(self.distribution).shared_part(self.distribution)) is not None:
            shared = set(part[0].tolist())
            others = (j for j in range(len(self.names)) if j not in shared)
            preferred = [*sorted(shared), *itertools.islice(others, 5)]
        return Summary(
            "Posterior", self.names, columns, self._diagnostics(), self.message, preferred
        )

    def resample(
        self, n: int, log_density: Any, *, args: tuple = (), seed: int | None = None
    ) -> Tensor:
        """``(n, p)`` draws, importance-resampled toward ``log_density(theta, *args)``."""
        self._require_single("resample")
        return resampled_draws(self.distribution, log_density, args, n, seed)

    def mcmc(
        self,
        log_density: Any,
        *,
        args: tuple = (),
        num_samples: int = 4000,
        seed: int | None = None,
        time_limit: float | None = None,
        progress: bool = True,
    ) -> chains.Chains:
        """Exact draws ``(num_samples, p)`` of ``log_density(theta, *args)``, started at this fit.

        The fit may be poor, or the ``fit`` of a ``FitError``. See docs/mcmc.md.
        """
        if self.batch_shape:
            self._require_single("mcmc")
        return chains.from_density(
            self,
            log_density,
            args,
            num_samples=num_samples,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
        )

    def to_arviz(self, num_samples: int = 1000, *, seed: int | None = None) -> Any:
        """Draws as the ArviZ variable ``theta``, shaped ``(1, num_samples, p)``."""
        self._require_single("to_arviz")
        return to_inference_data(
            {"posterior": {"theta": draw(self.distribution, num_samples, seed)}},
            dims={"theta": ["parameter"]},
            coords={"parameter": list(self.names)},
        )

    def state_dict(self) -> dict:
        """Everything in the fit, as tensors and plain values with a format version."""
        columns = {name: value.detach().clone() for name, value in self._columns().items()}
        return storage.stamp(
            "Fit",
            {
                "method": self.method,
                "names": list(self.names),
                "quantities": list(self._quantities),
                "columns": columns,
            },
        )

    @classmethod
    def from_state_dict(cls, state: dict) -> "Fit":
        """The inverse of :meth:`state_dict`."""
        storage.require_format(state, "Fit")
        return cls._from_columns(
            state["columns"], state["method"], state["names"], state.get("quantities", ())
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit to ``path``. If this is interrupted, an existing file stays whole."""
        storage.save(self.state_dict(), path)

    @classmethod
    def load(cls, path: str | os.PathLike, *, device: torch.device | str | None = None) -> "Fit":
        """Read what :meth:`save` wrote, onto ``device`` if one is given."""
        return cls.from_state_dict(storage.load(path, "Fit", device))

    def __repr__(self) -> str:
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return (
            f"<Fit method={self.method!r}, family={self.family!r}, p={len(self.names)}{batch}. "
            f"{self.message}>"
        )


class FitError(RuntimeError):
    """A single fit failed. ``fit`` holds its status and last iterate."""

    def __init__(self, message: str, fit: Fit | None = None) -> None:
        super().__init__(message)
        self.fit = fit
