"""``Fit``: an approximation with its diagnostics."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_snm.distributions.joint import Joint
from torch_snm.estimators.status import Flag, Status
from torch_snm.families.table import family_of, from_tensors, to_tensors
from torch_snm.fitting import messages, storage
from torch_snm.fitting.methods import GLM_METHODS
from torch_snm.fitting.resampling import draw, resampled_draws
from torch_snm.reporting.export import to_inference_data
from torch_snm.reporting.summary import QUANTILES, Summary, describe_margins

DOUBTS = Flag(sum(messages.DOUBTS))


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

    @classmethod
    def _from_columns(cls, columns: dict[str, Tensor], method: str, names: Sequence[str]) -> "Fit":
        fields = {f.name: columns.get(f.name.lstrip("_")) for f in dataclasses.fields(cls)}
        given = {
            "distribution": from_tensors(columns, None),
            "method": method,
            "names": tuple(names),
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
        return family_of(self.distribution).name

    @property
    def converged(self) -> Tensor:
        """Where ``(...)`` there is a fit."""
        return self.status == Status.OK

    @property
    def doubtful(self) -> Tensor:
        """Where ``(...)`` there is a fit that gave a warning."""
        return self.converged & (self.flags & DOUBTS != 0)

    def __getitem__(self, index: Any) -> "Fit":
        if not self.batch_shape:
            raise IndexError("This Fit holds one problem, so it cannot be indexed.")
        positions = torch.arange(self.status.numel(), device=self.status.device)
        chosen = positions.view(self.batch_shape)[index]
        last = len(self.batch_shape) - 1
        columns = {name: value.flatten(0, last)[chosen] for name, value in self._columns().items()}
        return self._from_columns(columns, self.method, self.names)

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
        text = messages.FAILURES[status].format(name=self.names[int(self._culprit)])
        method = GLM_METHODS.get(self.method)
        searched = status in (Status.MAX_STEPS, Status.STALLED, Status.FLAT)
        if searched and self.flags & Flag.NO_MODE and (method is None or method.needs_mode):
            text += messages.NEEDS_MODE.format(method=self.method)
        if self.flags & Flag.SEPARATED:
            text += f" {messages.DOUBTS[Flag.SEPARATED]}"
        return text

    def _doubts(self) -> str:
        facts: dict[str, Any] = {}
        if self.accuracy is not None:
            facts = {
                name: float(getattr(self, name)) for name in ("pareto_k", "final_pareto_k", "ess")
            }
            facts |= {
                "accuracy": self.accuracy.mean().item() / 100,
                "worst": self.accuracy.min().item() / 100,
                "name": self.names[int(self.accuracy.argmin())],
                "alternative": family_of(self.distribution).advice,
            }
        texts = [
            text.format(**facts) for flag, text in messages.DOUBTS.items() if self.flags & flag
        ]
        misfit = Flag.UNRELIABLE_MOMENTS | Flag.POOR_MARGINS | Flag.POOR_JOINT
        if self.flags & misfit and not self.flags & (Flag.SEPARATED | Flag.MULTIMODAL):
            texts.append(messages.REPARAMETERISE)
        return " ".join(texts)

    def _census(self) -> str:
        total, sentences = self.status.numel(), []
        for word, mask in (("failed", ~self.converged), ("are doubtful", self.doubtful)):
            if mask.any():
                first = tuple(mask.nonzero()[0].tolist())
                sentences.append(
                    f"{int(mask.sum()):,} of {total:,} problems {word}. The first is "
                    f"fit[{', '.join(map(str, first))}]: {self[first].message}"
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
            return "Converged, but not checked against draws; pass check=True to check it."
        return f"Good fit: estimated marginal accuracy {self.accuracy.mean():.1f}%."

    def _diagnostics(self) -> dict[str, str]:
        facts = {"method": self.method, "family": self.family, "shrinkage": f"{self.shrinkage:.2f}"}
        if self.ess is not None:
            facts |= {
                "effective sample size": f"{self.ess:,.0f}",
                "Pareto k of the proposal": f"{self.pareto_k:.2f}",
                "Pareto k of the fit": f"{self.final_pareto_k:.2f}",
                "log evidence": f"{self.log_evidence:.2f}",
            }
        notes = ", ".join(note for flag, note in messages.NOTES.items() if self.flags & flag)
        return facts | ({"steps": notes} if notes else {})

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> Summary:
        """A table of each coordinate's moments and quantiles, the diagnostics and a verdict."""
        self._require_single("summary")
        columns = describe_margins(self.distribution.marginals(), quantiles)
        return Summary("Posterior", self.names, columns, self._diagnostics(), self.message)

    def resample(
        self, n: int, log_density: Any, *, args: tuple = (), seed: int | None = None
    ) -> Tensor:
        """``(n, p)`` draws, importance-resampled toward ``log_density(theta, *args)``."""
        self._require_single("resample")
        return resampled_draws(self.distribution, log_density, args, n, seed)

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
            "Fit", {"method": self.method, "names": list(self.names), "columns": columns}
        )

    @classmethod
    def from_state_dict(cls, state: dict) -> "Fit":
        """The inverse of :meth:`state_dict`."""
        storage.require_format(state, "Fit")
        return cls._from_columns(state["columns"], state["method"], state["names"])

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
