"""The README, the manual, the notebooks and the scripts all run."""

import dataclasses
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from problems import assert_close, binary_data, fit_probit, grid_moments, probit_log_density
from study.simulations import is_separable
from study.skew_modal import SkewModal

import torch_snm as snm
from torch_snm.fitting.options import Options
from torch_snm.targets.function import FunctionTarget

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
pytestmark = pytest.mark.cpu_only


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")  # ArviZ's own.
@pytest.mark.parametrize("page", list(filter(python_blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch, float32_default):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace["snm"] is snm


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_manual_covers_the_public_surface():
    api, diagnostics = ((ROOT / "docs" / name).read_text() for name in ("api.md", "diagnostics.md"))
    names = [*snm.__all__, *(field.name for field in dataclasses.fields(Options))]
    assert [name for name in names if f"`{name}" not in api] == []
    codes = [code.name for code in (*snm.Flag, *snm.Status) if code]
    assert [code for code in codes if f"`{code}`" not in diagnostics] == []


@pytest.mark.filterwarnings("ignore")  # Jupyter's own.
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
@pytest.mark.slow
def test_notebooks_run_and_draw(path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbclient.execute(nbformat.read(path, 4), timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def run_script(name, *args, cache=""):
    environment = os.environ | {"TORCH_SNM_CACHE": str(cache), "OMP_NUM_THREADS": "1"}
    environment["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # Runs this short are mostly compiling.
    command = [sys.executable, ROOT / "scripts" / f"{name}.py", *args]
    return subprocess.check_output(command, env=environment, text=True)


def test_the_demo_beats_laplace():
    accuracy = dict(re.findall(r"^(\w+) .* ([\d.]+)% +[\d.]+$", run_script("demo"), re.MULTILINE))
    assert float(accuracy["Laplace"]) < 85
    assert float(accuracy["MSN"]) > 97.5
    assert float(accuracy["auto"]) > 98


@pytest.fixture
def data_folder(tmp_path):
    """A made-up data set in the place of the first real one."""
    X, y = binary_data(23, 3)
    X[:, 0] = y
    np.savetxt(tmp_path / "orings.csv", X, delimiter=",", header="y,a,b", comments="")
    return tmp_path


@pytest.mark.parametrize("path", sorted(ROOT.glob("scripts/*.py")), ids=lambda path: path.name)
def test_scripts_find_all_that_they_import(path):
    assert callable(runpy.run_path(str(path))["main"])


@pytest.mark.slow
@pytest.mark.benchmark
def test_paper_tables_quick_mode_resumes_from_its_cache(data_folder):
    arguments = "paper_tables", data_folder, "--quick", "--plot", data_folder / "plot.png"
    first = run_script(*arguments, cache=data_folder / "cache")
    assert all(f"Table {number}, probit" in first for number in range(1, 6))
    # The timings in the output can only repeat if they were read back.
    assert run_script(*arguments, cache=data_folder / "cache") == first


@pytest.mark.parametrize(
    ("name", "heading"),
    [
        ("real_data", "worst seed"),
        ("simulated", "Random directions"),
        ("real_models", "robust regression"),
        ("warm_start", "Marginal accuracy"),
        ("refine", "Parameters"),
        ("multilevel", "eight schools"),
        ("mixed", "Genes in donors"),
        ("verdict", "wrong with no warning"),
        ("hard", "geometric mean"),
        ("costly", "capture-recapture"),
        ("speed", "An SVI step"),
        ("limits", "MB |"),
    ],
)
@pytest.mark.slow
@pytest.mark.benchmark
def test_benchmarks_run_in_quick_mode(name, heading, data_folder):
    if name in ("speed", "limits") and sys.platform != "linux":
        pytest.skip("reads peak memory from /proc")
    folder = [data_folder] if name in ("real_data", "speed") else []
    assert heading in run_script(name, *folder, "--quick", cache=data_folder / "cache")


def test_the_skew_modal_sampler_follows_its_density():
    X, y = binary_data(20)
    y = (X[:, 1] != X[:, 1].median()).to(y.dtype)  # One failure alone makes the posterior skewed.
    laplace = fit_probit(X, y, method="laplace")
    q = SkewModal.at(FunctionTarget(lambda t: probit_log_density(t, X, y), ()), laplace)
    mean, *_, log_integral = grid_moments(q.log_prob, laplace.mode, 7 * q.laplace.stddev, 101)
    assert_close(log_integral, 0, 1e-6)
    assert_close(q.sample(40_000).mean(0), mean, 0.015)
    assert (mean - laplace.mode).norm() > 0.05


def test_separable_simulations_are_recognised():
    X = np.array([[1.0, -2], [1, 0], [1, 0], [1, 1]])
    labels = ([0, 0, 0, 1], [0, 0, 1, 1], [1, 0, 0, 1])
    assert [is_separable(X, np.array(y)) for y in labels] == [True, True, False]


def test_importing_leaves_global_state_alone_and_needs_no_extra():
    program = """
import sys, warnings, pyro, scipy.special, torch
state = lambda: (torch.get_default_dtype(), torch.get_rng_state().tolist(), list(warnings.filters))
before = state()
import torch_snm
print(state() == before, {"arviz", "jax", "matplotlib", "pandas"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True set()\n"
