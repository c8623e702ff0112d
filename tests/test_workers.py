"""A study's results do not depend on which process fits them."""

import os
import threading

import pandas as pd
import pytest
from support import survey

import jaxsae
from jaxsae import Mean, simulate
from jaxsae.simulate import workers

POPULATION = survey(n=(40,) * 4)[0]
RAKED = {"y": "y", "area": "area", "size": "N", "constraints": [Mean("x")], "num_samples": 100}


def run(method, count, replicates=40):
    estimators = {"gcdp": method, "mean": lambda sample, _: sample.groupby("area").y.mean()}
    design = simulate.Feasible(simulate.SimpleRandom(5), [Mean("x")])
    options = {"y": "y", "area": "area", "replicates": replicates, "workers": count}
    return simulate.study(POPULATION, design, estimators, **options)


def has_worker_note(study):
    return any("worker processes failed" in note for note in study.notes)


def test_workers_give_the_same_results(monkeypatch):
    alone = run(simulate.GCDP(**RAKED), 1)
    monkeypatch.setattr(simulate.GCDP, "_fit_all", None)  # so only another process can fit
    shared = run(simulate.GCDP(**RAKED), 2)
    assert alone.estimates.estimate.notna().all() and not has_worker_note(shared)
    pd.testing.assert_frame_equal(shared.estimates, alone.estimates, check_exact=True)


class Fatal(simulate.GCDP):
    def __reduce__(self):
        return os._exit, (1,)  # what a worker does as it unpickles this


def test_a_study_outlives_its_workers_and_says_so():
    study = run(Fatal(**RAKED), 2, replicates=3)
    assert has_worker_note(study)
    pd.testing.assert_frame_equal(study.estimates, run(simulate.GCDP(**RAKED), 1, 3).estimates)


def test_an_estimator_that_cannot_be_pickled_stays_here():
    method = simulate.GCDP(**RAKED)
    method.lock = threading.Lock()
    study = run(method, 2, replicates=3)
    assert study.estimates.estimate.notna().all() and not has_worker_note(study)


@pytest.mark.parametrize(
    ("fits", "memory", "expected"),
    [(100, 64e9, 1), (600, 64e9, 3), (9000, 64e9, 8), (9000, 5e9, 2)],
)
def test_workers_are_limited_by_work_cores_and_memory(monkeypatch, fits, memory, expected):
    monkeypatch.setattr(workers.devices, "core_count", lambda: 8)
    monkeypatch.setattr(workers.machine, "memory", lambda: memory)
    assert workers.usual_count(fits) == expected


@pytest.mark.parametrize("count", [0, -1, 1.5, "all"])
def test_a_bad_number_of_workers_is_refused(count):
    with pytest.raises(jaxsae.InputError, match="workers"):
        run(simulate.GCDP(**RAKED), count)
