"""A table of posterior margins, for terminals, notebooks and pandas."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_snm.inputs.choices import import_extra

QUANTILES = (0.05, 0.5, 0.95)
_MOST_ROWS = 60
# Columns with no unit print to fixed places; the others follow their row's sd.
_SCALES = {"skewness": 1.0, "accuracy": 10.0}

Table = dict[str, list[float]]


def probabilities(quantiles: Any, like: Tensor) -> Tensor:
    """``quantiles`` as a checked tensor ``(Q,)``."""
    levels = torch.as_tensor(quantiles, dtype=like.dtype, device=like.device).reshape(-1)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1, not {quantiles}.")
    return levels


def empirical_quantiles(draws: Tensor, levels: Tensor) -> Tensor:
    """Quantiles ``(Q, ...)`` of ``draws`` ``(n, ...)``. ``torch.quantile`` has a size cap."""
    return draws.sort(0).values[(levels * (len(draws) - 1)).round().long()]


def _table(moments: Sequence[Tensor], quantiles: Sequence[float], values: Tensor) -> Table:
    labels = ["mean", "sd", "skewness", *(f"{100 * q:g}%" for q in quantiles)]
    return {k: v.tolist() for k, v in zip(labels, [*moments, *values], strict=True)}


def describe_margins(margins: Any, quantiles: Sequence[float]) -> Table:
    """Exact columns for margins with batch shape ``(p,)``."""
    values = margins.icdf(probabilities(quantiles, margins.mean).unsqueeze(-1))
    return _table([margins.mean, margins.stddev, margins.skewness], quantiles, values)


def describe_draws(draws: Tensor, quantiles: Sequence[float]) -> Table:
    """Columns estimated from ``draws`` ``(n, p)``."""
    mean, sd = draws.mean(0), draws.std(0)
    skewness = ((draws - mean) / sd.masked_fill(sd == 0, 1)).pow(3).mean(0)
    values = empirical_quantiles(draws, probabilities(quantiles, draws))
    return _table([mean, sd, skewness], quantiles, values)


def _format(value: float, sd: float) -> str:
    """``value`` to the digit that gives ``sd`` three significant figures."""
    if math.isnan(value):
        return "-"
    if not (sd > 0 and math.isfinite(sd + value)):
        return f"{value:.4g}"
    place = math.floor(math.log10(sd)) - 2
    if -7 <= place <= 4:
        return f"{value:z.{max(0, -place)}f}"
    return f"{value:.{max(2, math.floor(math.log10(abs(value) or sd)) - place)}e}"


@dataclass(frozen=True, repr=False)
class Summary:
    """Named rows of moments and quantiles, then diagnostics and a verdict."""

    title: str
    names: Sequence[str]
    columns: Table
    diagnostics: dict[str, str]
    verdict: str
    _preferred: Sequence[int] | None = None
    """The rows to print if there are too many for all."""

    @property
    def _shown(self) -> Sequence[int]:
        few = self._preferred is None or len(self.names) <= _MOST_ROWS
        return (range(len(self.names)) if few else self._preferred or ())[:_MOST_ROWS]

    def to_pandas(self) -> Any:
        """Every row, as a data frame with the diagnostics and verdict in its ``attrs``."""
        pandas = import_extra("pandas", "pandas")
        frame = pandas.DataFrame(self.columns, index=pandas.Index(self.names, name="parameter"))
        frame.attrs.update(self.diagnostics, verdict=self.verdict)
        return frame

    def _cells(self) -> list[list[str]]:
        rows = [["", *self.columns]]
        for i in self._shown:
            sd = self.columns["sd"][i]
            cells = (_format(v[i], _SCALES.get(k, sd)) for k, v in self.columns.items())
            rows.append([self.names[i], *cells])
        return rows

    def _footer(self) -> list[str]:
        hidden = len(self.names) - len(self._shown)
        lines = [f"... and {hidden} more rows; to_pandas() has them all."] if hidden > 0 else []
        return [*lines, *(f"{k}: {v}" for k, v in self.diagnostics.items()), self.verdict]

    def __repr__(self) -> str:
        rows = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        return "\n".join([self.title, *lines, "", *self._footer()])

    def _repr_html_(self) -> str:
        header, *rows = ([html.escape(cell) for cell in row] for row in self._cells())
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(
            f"<tr><th>{row[0]}</th>{''.join(f'<td>{cell}</td>' for cell in row[1:])}</tr>"
            for row in rows
        )
        *facts, verdict = map(html.escape, self._footer())
        return (
            f"<div><table><caption>{html.escape(self.title)}</caption><thead><tr>{head}</tr>"
            f"</thead><tbody>{body}</tbody></table><p>{'<br>'.join(facts)}</p>"
            f"<p><b>{verdict}</b></p></div>"
        )
