"""A guide's description and fit as tensors, so that ``state_dict`` holds nothing else."""

import json

import torch
from torch import Tensor

from torch_snm.fitting import storage
from torch_snm.fitting.result import Fit
from torch_snm.pyro.layout import Layout

KIND = "AutoSkewNormal"


def to_entries(settings: dict, layout: Layout, fit: Fit | None) -> dict[str, Tensor]:
    """``description``, which is UTF-8 JSON, and one ``fit.*`` entry for each tensor of the fit."""
    header = {} if fit is None else fit.state_dict()
    columns = header.pop("columns", {})
    content = {"settings": settings, "layout": layout.to_plain(), "fit": header}
    text = bytearray(json.dumps(storage.stamp(KIND, content)).encode())
    description = torch.frombuffer(text, dtype=torch.uint8).clone()
    return {"description": description} | {f"fit.{name}": v for name, v in columns.items()}


def from_entries(state: dict[str, Tensor]) -> tuple[dict, Layout, Fit | None]:
    """The inverse of :func:`to_entries`. Other keys are ignored."""
    content = json.loads(state["description"].cpu().numpy().tobytes())
    storage.require_format(content, KIND)
    columns = {k.removeprefix("fit."): v for k, v in state.items() if k.startswith("fit.")}
    fit = Fit.from_state_dict(content["fit"] | {"columns": columns}) if columns else None
    return content["settings"], Layout.from_plain(content["layout"], state["offsets"].device), fit
