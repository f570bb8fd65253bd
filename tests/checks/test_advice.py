"""A warning's words follow from its cause."""

import pytest
import torch

from torch_snm import Flag
from torch_snm.checks.advice import doubts, fault


@pytest.mark.parametrize(("high", "words"), [(0.8, "about 0.8 sd"), (1e21, "over 100 sd")])
def test_a_vast_error_gets_no_digits(high, words):
    row = torch.tensor([0.9, 0.1, 0.0, 0.0, 0.0, high])
    assert f"its 97.5% point is {words} too high" in fault("rate", row)


@pytest.mark.parametrize("refereed", [False, True])
def test_chains_that_did_not_mix_are_named(refereed):
    flags = Flag.UNRELIABLE_MOMENTS | Flag.COLLAPSED | refereed * Flag.REFEREED
    words = doubts(flags, "", "auto", "nested", {"pareto_k": -1.0, "ess": 4000})
    assert ("did not mix" in words) == refereed
