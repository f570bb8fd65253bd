"""Recording one problem of a target, and replaying the record in the density's place."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_snm.targets.function import FunctionTarget
from torch_snm.targets.safe_mode import SafeMode
from torch_snm.targets.tape import Node, Program, Tape, Untraceable

# Past this many torch calls, a run is mostly Python, and recording pays within a few.
_LONG = 200


class Recording(NamedTuple):
    """A density's ``total``, and the validations and factorisations that must succeed."""

    tape: Tape
    total: Node
    checks: list[Node]


def record(target: FunctionTarget, theta: Tensor) -> Recording:
    """Run the first problem of ``target`` at ``theta`` ``(p,)``, or raise `Untraceable`."""
    if target.recording is not None:
        return target.recording
    if not target.vectorised:
        raise Untraceable("vmap cannot run it")
    point = theta.clone()
    tape, mode = Tape(point), SafeMode(theta.dtype, differentiating=True)
    tensors = tuple(tensor[0] for tensor in target.data.values())
    with tape:
        value = target.run(mode, point, tensors)
    if not isinstance(total := tape.node(value), Node):
        raise Untraceable("it does not depend on the parameters")
    checks = [node for node in map(tape.node, mode.checks) if isinstance(node, Node)]
    tape.forget()
    return Recording(tape, total, checks)


def near(theta: Tensor) -> Tensor:
    """Another point ``(1, 1, p)``, at which a record must agree with the density."""
    ranks = torch.arange(1, len(theta) + 1, dtype=theta.dtype, device=theta.device)
    return (theta + 0.01 * ranks.sin())[None, None]


def replayed(target: FunctionTarget, theta: Tensor) -> FunctionTarget:
    """A target of one problem, with its density replaced by a record where that pays and agrees."""
    # Other modes change what autograd sees, which a check of values would not show.
    if target.calls < _LONG or target.extra_modes or target.exact_orders < 3 or target.draws_dtype:
        return target
    try:
        recording = record(target, theta)
        outputs = [recording.total, *recording.checks]
        calls = recording.tape.needed_for(outputs)
        used = dict.fromkeys([*(node for call in calls for node in call.inputs), *outputs])
        leaves = [node for node in used if node.coordinates is not None]
        program = Program(calls, leaves, outputs)
        places = [node.coordinates for node in leaves if node.coordinates is not None]

        def replay(point: Tensor) -> Tensor:
            value, *checks = program(
                *(point.gather(0, at.flatten()).view(at.shape) for at in places)
            )
            value = value.reshape(())
            return value.where(torch.stack(checks).all(), -math.inf) if checks else value

        other = copy.copy(target)
        other.replay, other.recording = replay, recording
        point = near(theta)
        found, expected = (
            torch.cat([v.flatten() for v in t.value_and_gradient(point)]) for t in (other, target)
        )
    except (Untraceable, RuntimeError):
        return target
    return other if (found - expected).abs().max() <= 1e-9 * expected.abs().max() else target
