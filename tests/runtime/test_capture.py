"""A captured function gives what the function gives, without calling it."""

import torch
from problems import assert_close

from torch_snm.runtime.capture import Captured


def counted(function):
    def wrapper(x):
        wrapper.calls += 1
        return function(x)

    wrapper.calls = 0
    return wrapper


def test_a_batched_gradient_is_run_twice_and_then_captured():
    weights = torch.randn(3)

    def value(x):
        both = torch.cat([x, weights]).clone()
        both[:2] *= x[2]
        return both.sort().values[-2:].exp().sum()

    function = counted(torch.func.vmap(torch.func.grad_and_value(value)))
    captured, points = Captured(function), torch.randn(6, 5, 3)
    found = [captured(x) for x in points]
    assert function.calls == 2
    for x, results in zip(points, found, strict=True):
        for result, expected in zip(results, function(x), strict=True):
            assert not result.is_inference()
            assert_close(result, expected, 1e-12)


def test_the_other_side_of_a_branch_is_left_to_the_function():
    function = counted(lambda x: [x * 2 if x.sum() > 0 else x * 3])
    captured = Captured(function)
    assert [captured(torch.tensor([v]))[0].item() for v in (1.0, 2.0, -1.0, 4.0)] == [2, 4, -3, 8]
    assert function.calls == 3


def test_a_record_that_misses_a_dependence_is_dropped():
    captured = Captured(lambda x: [x * x.tolist()[0]])
    assert [captured(torch.tensor([v]))[0].item() for v in (1.0, 2.0, 3.0, 4.0)] == [1, 4, 9, 16]


def test_constant_work_is_done_once_unless_its_result_is_written_to():
    weights = torch.arange(3.0)

    def function(x):
        total = torch.zeros(3)
        total += x * weights.exp().flip(0)
        return (total,)

    captured = Captured(function)
    for x in torch.randn(4, 3):
        assert torch.equal(captured(x)[0], function(x)[0])
    assert captured.checked
    assert not {"exp", "flip"} & {
        kernel.func.overloadpacket.__name__ for kernel in captured.kernels
    }
