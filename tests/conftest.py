import gc

import pyro
import pytest
import torch

torch.set_num_threads(1)  # The suite runs one worker a core.


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="torch's default device during the tests")
    parser.addoption("--seed", type=int, default=0, help="the seed that every test starts from")
    parser.addoption("--all", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_collection_finish():
    gc.freeze()  # Else each full collection walks through all of torch, JAX and pandas.


@pytest.fixture(autouse=True)
def clean_state(request):
    """float64, a fixed seed and an empty param store, on the device under test."""
    device = request.config.getoption("--device")
    if device != "cpu" and request.node.get_closest_marker("cpu_only"):
        pytest.skip("compares with a CPU library")
    torch.set_default_dtype(torch.float64)
    torch.set_default_device(None if device == "cpu" else device)
    pyro.set_rng_seed(request.config.getoption("--seed"))
    pyro.clear_param_store()
    yield
    torch.set_default_device(None)
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def float32_default():
    torch.set_default_dtype(torch.float32)
