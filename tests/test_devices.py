"""Other devices, other processes, and the caller's own settings."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import TwoAreas, exact_moments
from support import ROOT, assert_exact, assert_same_law, small_poverty_map, survey

import jaxsae
from jaxsae import sampling
from jaxsae.sampling import devices, tasks


def python(*arguments):
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=ROOT / "tests")


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = (
        "import sys, jax; before = dict(jax.config.values); import jaxsae;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert not {'numpyro', 'matplotlib'} & set(sys.modules); "
        "jax.config.update('jax_num_cpu_devices', 2)"
    )
    assert python("-c", script).wait() == 0


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "callback" not in text and "tensor<?" not in text


@pytest.mark.parametrize("sampler", sampling.interface.SAMPLERS)
@pytest.mark.parametrize(
    "shared", [{}, {"D_eq": [np.outer(TwoAreas.size, TwoAreas.v)], "d_eq": [0.55]}]
)
def test_every_sampler_lowers_for_cuda(sampler, shared):
    problem = sampling.prepare(TwoAreas.alpha, [TwoAreas.x], TwoAreas.x_share[:, None], **shared)
    assert_lowers_for_cuda(
        lambda key: sampling.sample(key, problem, sampler=sampler).draws, jax.random.PRNGKey(0)
    )


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Plan as for a device with 2 GB."""
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 2e9)


@pytest.fixture
def calls(monkeypatch):
    """The state's shapes and bytes, and the effort, in each call of a compiled program."""
    seen, run = [], devices.Program.__call__

    def record(program, state, given, effort):
        leaves = jax.tree.leaves(state)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves((state, given)))
        seen.append((leaves[0].shape, size, effort))
        return run(program, state, given, effort)

    monkeypatch.setattr(devices.Program, "__call__", record)
    return seen


def test_the_default_lowers_for_cuda(monkeypatch, as_on_a_gpu):
    from test_default_program import EVERYTHING, fit

    def lower(program, *arguments):
        assert_lowers_for_cuda(program.compiled.__wrapped__, *arguments)
        raise InterruptedError

    monkeypatch.setattr(devices.Program, "__call__", lower)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(tasks, "is_worth_compiling", lambda *_: True)
    with pytest.raises(InterruptedError):
        fit(y=["y", "w"], dtype="float32", **EVERYTHING)


def test_the_kernels_of_ebp_lower_for_cuda(monkeypatch):
    lowered = {}
    run = devices.Program.__call__

    def lower(program, *arguments):
        if program not in lowered:
            lowered[program] = assert_lowers_for_cuda(program.compiled.__wrapped__, *arguments)
        return run(program, *arguments)

    monkeypatch.setattr(devices.Program, "__call__", lower)
    small_poverty_map(None)
    assert len(lowered) == 2


def test_a_gpu_gets_wide_blocks_that_fit_its_memory(as_on_a_gpu, calls, monkeypatch):
    """Each area has a median of its own, which is data like any other."""
    sample, areas = survey(n=(3,) * 40)
    options = {"constraints": [jaxsae.Quantile("x", 0.5, "x")], "epsilon": 1}
    options |= {"num_samples": 250}
    wide = jaxsae.gcdp(sample, "y", "area", areas, **options)
    assert min(shape[0] for shape, _, _ in calls) >= 10
    assert max(size for _, size, _ in calls) < 1e9
    monkeypatch.undo()
    assert_same_law(wide.draws, jaxsae.gcdp(sample, "y", "area", areas, seed=1, **options).draws)


@pytest.mark.parametrize("epsilon", ["auto", 1])
def test_a_device_that_is_too_small_is_refused(epsilon, as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(tasks, "is_worth_compiling", lambda *_: True)
    monkeypatch.setattr(devices, "accelerator_memory", lambda: 1e4)
    with pytest.raises(jaxsae.InputError, match="GB of memory"):
        jaxsae.gcdp(survey()[0], "y", "area", epsilon=epsilon)


def check_saved(path):
    saved, (sample, areas) = np.load(path), survey()
    alphas = 1 + (sample.area.to_numpy() == areas.area.to_numpy()[:, None])
    exact = [
        exact_moments(alpha, sample.x, target, sample.y)
        for alpha, target in zip(alphas, areas.x, strict=True)
    ]
    assert_exact(saved["own"], *np.transpose(exact))
    assert np.abs(np.corrcoef(saved["own"].reshape(-1, 4).T) - np.eye(4)).max() < 0.1
    known = [jaxsae.Mean("x")]
    alone = jaxsae.gcdp(sample, "y", "area", areas, constraints=known)
    assert np.abs((saved["default"] - alone.draws) / alone.sd).max() < 0.01
    assert_exact(saved["shared"][..., :1], *TwoAreas.first_area(0.55))
    assert np.abs(saved["shared"] @ TwoAreas.size - 0.55).max() < 1e-8
    return saved


def test_a_mesh_of_eight_devices(tmp_path):
    assert python("on_a_mesh.py", tmp_path / "draws.npz").wait() == 0
    saved = check_saved(tmp_path / "draws.npz")
    assert np.isfinite(saved["study"]).all()
    np.testing.assert_allclose(saved["poverty"], small_poverty_map(None), rtol=1e-6)
    np.testing.assert_array_equal(saved["first_draws_by_device"], 512 * np.arange(8))


def test_two_processes_on_loopback(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    workers = [python("on_a_mesh.py", tmp_path / f"{rank}.npz", port, rank) for rank in (0, 1)]
    try:
        assert [worker.wait(400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    np.testing.assert_array_equal(
        *(check_saved(tmp_path / f"{rank}.npz")["shared"] for rank in (0, 1))
    )


def test_a_request_that_cannot_fit_is_refused_with_the_figure():
    with pytest.raises(
        jaxsae.InputError, match=r"needs about 896 GB of memory, and the budget is 4 GB"
    ):
        jaxsae.gcdp(survey()[0], "y", "area", num_samples=10**9, memory_gb=4)
