"""Other devices, other processes, and the caller's own settings."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from oracles import TwoAreas, exact_moments
from support import ROOT, assert_exact, survey

import jaxsae
from jaxsae import sampling
from jaxsae.dirichlet import execution
from jaxsae.sampling import tuning
from jaxsae.sampling.chain import advance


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


@pytest.mark.parametrize("sampler", ["auto", "tilt", "hit_and_run", "hit_and_run_dense"])
@pytest.mark.parametrize(
    "shared", [{}, {"D_eq": [np.outer(TwoAreas.size, TwoAreas.v)], "d_eq": [0.55]}]
)
def test_every_sampler_lowers_for_cuda(sampler, shared):
    problem = sampling.prepare(TwoAreas.alpha, [TwoAreas.x], TwoAreas.x_share[:, None], **shared)
    assert_lowers_for_cuda(
        lambda key: sampling.sample(key, problem, sampler=sampler).draws, jax.random.PRNGKey(0)
    )


@pytest.mark.parametrize("constraint", [jaxsae.Mean("x"), jaxsae.Shares("g", {"p": 0.4})])
def test_sparse_draws_and_cells_lower_for_cuda(constraint, monkeypatch):
    def lower(mesh, plan, *arguments):
        assert plan.picks
        assert_lowers_for_cuda(lambda: advance(*jax.device_put(arguments), plan=plan)[1].statistics)
        raise InterruptedError

    monkeypatch.setattr(tuning, "run_rounds", lower)
    monkeypatch.setattr(execution, "worker_count", lambda _: 1)
    sample, areas = survey(n=(40,) * 40, effect=1)
    with pytest.raises(InterruptedError):
        jaxsae.gcdp(sample, "y", "area", areas, constraints=[constraint], dtype="float32")


def check_saved(path):
    saved, (sample, areas) = np.load(path), survey()
    alphas = 1 + (sample.area.to_numpy() == areas.area.to_numpy()[:, None])
    exact = [
        exact_moments(alpha, sample.x, target, sample.y)
        for alpha, target in zip(alphas, areas.x, strict=True)
    ]
    assert_exact(saved["own"], *np.transpose(exact))
    assert np.abs(np.corrcoef(saved["own"].reshape(-1, 4).T) - np.eye(4)).max() < 0.1
    assert_exact(saved["shared"][..., :1], *TwoAreas.first_area(0.55))
    assert np.abs(saved["shared"] @ TwoAreas.size - 0.55).max() < 1e-8
    return saved


def test_a_mesh_of_four_devices(tmp_path):
    assert python("on_a_mesh.py", tmp_path / "draws.npz").wait() == 0
    assert np.isfinite(check_saved(tmp_path / "draws.npz")["study"]).all()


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


def test_unequal_samples_are_not_padded_to_the_largest(monkeypatch):
    def inspect(layout, *_):
        slots = sum(len(task.members) * task.local for task in layout.tasks())
        assert slots < 3 * layout.sites.design.units.count
        raise InterruptedError

    monkeypatch.setattr(execution, "run", inspect)
    with pytest.raises(InterruptedError):
        jaxsae.gcdp(survey(n=(3000,) * 2 + (10,) * 400)[0], "y", "area")
