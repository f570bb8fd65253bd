import pytest
import torch


@pytest.fixture(params=[torch.float64, torch.float32], ids=["float64", "float32"])
def both_dtypes(request, clean_state):
    """Runs a test with each as torch's default."""
    torch.set_default_dtype(request.param)


@pytest.fixture
def rounding(both_dtypes):
    """What float32 adds to a tolerance, for values near 1 that should be equal."""
    return 1e-5 if torch.get_default_dtype() == torch.float32 else 0.0
