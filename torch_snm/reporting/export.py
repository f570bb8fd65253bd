"""Named draws as ArviZ data, for both the 0.x and the 1.x interface."""

import itertools
from collections.abc import Container, Iterable
from typing import Any

from torch import Tensor

from torch_snm.inputs.choices import import_extra

_APPROXIMATE = "Independent draws from an approximation. R-hat and ESS say nothing of its fit."
# ArviZ's own dimensions. It stacks the first two into one of the others.
_RESERVED = frozenset({"chain", "draw", "sample", "__sample__"})
_WITHOUT_DRAWS = ("observed_data", "constant_data", "predictions_constant_data")


def _unused(name: str, taken: Container[str]) -> str:
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(new for new in itertools.chain([name], numbered) if new not in taken)


def _legal_names(
    names: Iterable[str], reserved: frozenset[str], suffix: str, slash: str
) -> dict[str, str]:
    """A distinct name for each of ``names``. Those that are legal already keep their own."""
    legal = {name: name.replace("/", slash) for name in names}
    taken = {*reserved, *legal}
    for name, plain in legal.items():
        if plain != name or name in reserved:
            legal[name] = _unused(plain + suffix * (plain in reserved), taken)
            taken.add(legal[name])
    return legal


def _one_size_each(
    shapes: dict[str, tuple[int, ...]], axes: dict[str, list[str]], taken: set[str]
) -> dict[str, list[str]]:
    """``axes``, numbered where a name comes with a second size, or twice in one variable."""
    sizes: dict[str, int] = {}
    found: dict[str, list[str]] = {name: [] for name in shapes}
    for name, shape in shapes.items():
        for axis, size in zip(axes[name], shape, strict=True):
            clashes = {other for other in sizes if sizes[other] != size} | {*found[name]}
            found[name].append(_unused(axis, clashes | taken - {axis}))
            sizes[found[name][-1]] = size
    return found


def to_inference_data(
    groups: dict[str, dict[str, Tensor]],
    dims: dict[str, list[str]],
    coords: dict[str, list],
    chains: int = 1,
) -> Any:
    """``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x.

    Tensors are ``(chains · draws, ...)``, one chain after another, except in the groups of data.
    ``dims`` names each variable's further axes, and ``coords`` labels their entries.

    A variable with one of ArviZ's own names gains ``_site``. A dimension with such a name, or with
    a variable's, gains ``_plate``. A ``DataTree`` reads "/" as a path, so there it becomes ".".
    """
    arviz = import_extra("arviz", "arviz")
    is_tree = not arviz.__version__.startswith("0.")
    slash = "." if is_tree else "/"
    shapes = {
        group: {name: tuple(v.shape[group not in _WITHOUT_DRAWS :]) for name, v in values.items()}
        for group, values in groups.items()
        if values
    }
    variables = _legal_names(itertools.chain(*shapes.values()), _RESERVED, "_site", slash)
    wanted = {
        group: {name: _axes(name, len(shape), dims) for name, shape in members.items()}
        for group, members in shapes.items()
    }
    plates = _legal_names(
        (axis for members in wanted.values() for axes in members.values() for axis in axes),
        _RESERVED.union(variables.values()),
        "_plate",
        slash,
    )
    labels = {plates[axis]: values for axis, values in coords.items() if axis in plates}
    taken, datasets = {*variables.values(), *plates.values()}, {}
    for group, members in shapes.items():
        renamed = {name: [plates[axis] for axis in axes] for name, axes in wanted[group].items()}
        axes, drawn = _one_size_each(members, renamed, taken), group not in _WITHOUT_DRAWS
        arrays = {
            variables[name]: (v.unflatten(0, (chains, -1)) if drawn else v).numpy(force=True)
            for name, v in groups[group].items()
        }
        leading = ["chain", "draw"] if drawn else []
        # ArviZ must not check the leading axes, since it takes many short chains for a mistake.
        datasets[group] = arviz.dict_to_dataset(
            arrays,
            dims={variables[name]: ([] if is_tree else leading) + axes[name] for name in members},
            coords=labels,
            **{"sample_dims": leading, "check_conventions": False}
            if is_tree
            else {"default_dims": []},
        )
    attributes = datasets["posterior"].attrs
    attributes["inference_library"] = "torch_snm"
    if "sample_stats" not in datasets:
        attributes["approximate"] = _APPROXIMATE
    if is_tree:
        return import_extra("xarray", "arviz").DataTree.from_dict(datasets)
    return arviz.InferenceData(**datasets)


def _axes(name: str, rank: int, dims: dict[str, list[str]]) -> list[str]:
    """Names for ``rank`` axes. A log likelihood lacks the last axes of its data, the events'."""
    given = dims.get(name, [])[:rank]
    return given + [f"{name}_dim_{axis}" for axis in range(len(given), rank)]
