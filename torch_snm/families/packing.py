"""Any family's tensors as three rows, so that problems of different shapes share a batch.

``packed_layout`` is UTF-8 JSON of the names and shapes. The numbers follow in that order, floats
in ``packed_values`` and integers in ``packed_indices``. All three are padded with zeros.
"""

import json
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_snm.families.protocol import Tensors

MARKER = "packed_layout"
KEYS = (MARKER, "packed_values", "packed_indices")


def encode_text(text: str, device: torch.device) -> Tensor:
    """``text`` as bytes ``(length,)``."""
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device=device)


def decode_text(row: Tensor) -> str:
    """The inverse of :func:`encode_text`, less any padding."""
    return bytes(row.tolist()).rstrip(b"\0").decode()


def pack(tensors: Tensors) -> Tensors:
    """From ``tensors`` with a leading dimension B, the three rows of each problem."""
    layout = [[name, v.is_floating_point(), v.shape[1:]] for name, v in tensors.items()]
    rows = [v.reshape(len(v), v.shape[1:].numel()) for v in tensors.values()]
    values = torch.cat([row for row in rows if row.is_floating_point()], 1)
    indices = torch.cat([values[:, :0].long(), *(r for r in rows if not r.is_floating_point())], 1)
    text = encode_text(json.dumps(layout, separators=(",", ":")), values.device)
    return dict(zip(KEYS, (text.repeat(len(values), 1), values, indices), strict=True))


def unpack(packed: Tensors) -> Iterator[tuple[Tensor, Tensors]]:
    """The flat positions ``(m,)`` of each set of like problems, and their tensors."""
    layouts, values, indices = (
        packed[k].reshape(packed[k].shape[:-1].numel(), packed[k].shape[-1]) for k in KEYS
    )
    left = torch.arange(len(layouts), device=layouts.device)
    while len(left):
        alike = (layouts[left] == layouts[left[0]]).all(-1)
        at, left = left[alike], left[~alike]
        tensors, used = {}, {True: 0, False: 0}
        for name, floating, shape in json.loads(decode_text(layouts[at[0]])):
            part = (values if floating else indices).narrow(1, used[floating], math.prod(shape))
            tensors[name] = part[at].view(len(at), *shape)
            used[floating] += math.prod(shape)
        yield at, tensors
