"""Each private name that we lean on still does what we take it to do."""

import ast
import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from problems import assert_close
from pyro import poutine
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroSample
from pyro.ops import packed
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

import torch_snm
from torch_snm.pyro.model import log_einsum
from torch_snm.runtime import internals
from torch_snm.targets.graph.operations import operation

# What named tuples have in spite of their underscores, and torch's customary hooks for subclasses.
DOCUMENTED = {"_replace", "_asdict", "_fields", "_make", "_validate_sample", "_extended_shape"}


def test_no_other_module_reaches_for_a_private_name():
    root = Path(torch_snm.__file__).parent
    paths = set(root.rglob("*.py")) - {Path(internals.__file__)}
    ours, used = set(DOCUMENTED), set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_text()))):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                ours.add(name)
            case ast.Name(id=name, ctx=ast.Store()):
                ours.add(name)
            case ast.Attribute(attr=name, value=ast.Name(id="self" | "new"), ctx=ast.Store()):
                ours.add(name)
            case ast.Attribute(value=ast.Name(id="self") | ast.Call(func=ast.Name(id="super"))):
                pass
            case ast.Attribute(attr=name) | ast.ImportFrom(module=name) | ast.alias(name=name):
                used.update(name.split("."))
    assert {name for name in used - ours if name[0] == "_" and name[-1] != "_"} == set()


def test_validation_and_no_grad_make_the_calls_that_we_look_for():
    seen = []

    class Watch(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            seen.append(operation(func))
            return func(*args, **kwargs or {})

    with Watch(), torch.no_grad():
        torch.distributions.Exponential(torch.ones(2), validate_args=True)
    assert {internals.VALIDATION, internals.GRAD_MODE} <= set(seen)


def test_transforms_are_noticed():
    seen = []
    torch.func.vmap(lambda x: seen.append(internals.under_transforms()) or x)(torch.ones(2))
    assert seen == [True]
    assert not internals.under_transforms()


def test_forward_mode_can_be_switched_on():
    with forward_ad._set_fwd_grad_enabled(False), internals.forward_mode_enabled():
        assert forward_ad._is_fwd_grad_enabled()


def test_a_distributions_own_settings_are_read():
    mask = torch.tensor([True, False])
    assert internals.own_mask(dist.Normal(torch.zeros(2), 1.0).mask(mask)) is mask
    with internals.patched_pyro(print, print):
        assert internals.is_unvalidated(dist.Poisson(1.0, validate_args=False))
        assert not internals.is_unvalidated(dist.Poisson(1.0))


def test_pyro_is_patched_and_put_back():
    logged, x = [], torch.eye(2)

    def first_row(name, size, *rest):
        return size, 1, torch.tensor([0])

    with internals.patched_pyro(first_row, lambda x: logged.append(x) or x.log()):
        assert pyro.plate("rows", 5, subsample_size=3).indices.tolist() == [0]
        dist.Normal(0.0, -1.0)
        dist.DiscreteHMM(x[0], x, dist.Normal(x[0], 1.0)).log_prob(torch.zeros(4))
    assert logged
    assert len(pyro.plate("rows", 5, subsample_size=3).indices) == 3
    with pytest.raises(ValueError, match="scale"):
        dist.Normal(0.0, -1.0)


def test_an_enumeration_around_us_keeps_its_dimensions():
    def state(name):
        return pyro.sample(name, dist.Bernoulli(0.5), infer={"enumerate": "parallel"})

    with poutine.enum(first_available_dim=-2):
        with poutine.block(), internals.patched_pyro(print, print):
            poutine.enum(state, first_available_dim=-5)("inner")
        assert state("outer").shape == (2, 1)


def test_packed_terms_are_summed_by_our_backend():
    def model():
        pyro.sample("z", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})

    trace = poutine.trace(poutine.enum(model, first_available_dim=-1)).get_trace()
    trace.compute_log_prob()
    trace.pack_tensors()
    (symbol,) = (symbols := internals.dim_symbols(trace.nodes["z"])).values()

    def total(terms):
        terms = packed.pack(terms, symbols)
        assert internals.packed_symbols(terms) == symbol
        return internals.log_ring(log_einsum.__name__).sumproduct([terms], {symbol})

    # Pyro's own backend cannot run under vmap.
    terms = torch.randn(3, 2)
    assert_close(torch.func.vmap(total)(terms), terms.logsumexp(-1), 1e-12)


def test_a_module_samples_afresh_outside_its_own_call():
    class Twice(PyroModule):
        def forward(self):
            first = self.x
            with internals.outside_module_call(self):
                other = self.x
            return first, other, self.x

    module = Twice()
    module.x = PyroSample(dist.Normal(0.0, 1.0))
    first, other, again = module()
    assert first == again != other


def test_a_pickled_guide_has_no_model():
    guide = AutoNormal(print)
    assert internals.has_model(guide)
    assert not internals.has_model(pickle.loads(pickle.dumps(guide)))


def test_a_pool_is_copied_with_its_settings(tmp_path):
    with ThreadPoolExecutor(3) as threads:
        assert (internals.pool_size(threads), internals.pool_size(object())) == (3, None)
    first = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os.chdir, (tmp_path,))
    with first, internals.pool_like(first) as second:
        assert internals.pool_size(second) == 1
        assert Path(second.submit(os.getcwd).result()) == tmp_path.resolve()
