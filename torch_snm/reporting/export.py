"""Named draws as ArviZ data, for both the 0.x and the 1.x interface."""

from typing import Any

from torch import Tensor

from torch_snm.inputs.choices import import_extra

_ATTRIBUTES = {
    "inference_library": "torch_snm",
    "approximate": "Independent draws from an approximation. R-hat and ESS say nothing of its fit.",
}


def to_inference_data(
    groups: dict[str, dict[str, Tensor]], dims: dict[str, list[str]], coords: dict[str, list]
) -> Any:
    """``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x, with one chain.

    Tensors are ``(draws, ...)``, except in the group ``observed_data``.
    """
    arviz = import_extra("arviz", "arviz")
    arrays = {
        group: {
            name: (value if group == "observed_data" else value[None]).detach().cpu().numpy()
            for name, value in variables.items()
        }
        for group, variables in groups.items()
        if variables
    }
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**arrays, dims=dims, coords=coords)
    else:
        data = arviz.from_dict(arrays, dims=dims, coords=coords)
    data["posterior"].attrs.update(_ATTRIBUTES)
    return data
