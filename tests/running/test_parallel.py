"""Workers, on this machine or in a Dask cluster, change nothing but the time."""

import json
import os
import pickle
import threading
import time
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import joblib
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import mominq as mq
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.constraints import Constraints
from mominq._backend.search.best_fit import best_fit, trace_outline
from mominq.simulate import coverage
from tests.properties.models import between, fit, sample

DATA = sample()


def intervals(n_jobs):
    """A formula model with a spline, and a user's function that only cloudpickle can send."""
    formula = mq.IntervalOLS.from_formula("lo + hi ~ bs(x, df=1, degree=1)", DATA)
    own = mq.MomentInequalityModel(lambda p, d: between(p, d), DATA, param_bounds=[(-9, 9)])
    results = [model.fit(n_boot=99, n_jobs=n_jobs) for model in (formula, own)]
    return [results[0].conf_int_profile(), *(each.conf_int_projection() for each in results)]


def replicate(rng):
    return fit("interval_ols", sample(50, rng)).conf_int().assign(process=os.getpid())


def simulation(n_jobs, function=replicate, **options):
    return coverage(function, {"x": 0.5}, n_reps=6, n_jobs=n_jobs, **options).replications


def assert_same_as_serial():
    for parallel, serial in zip(intervals(2), intervals(1), strict=True):
        assert_frame_equal(parallel, serial, check_exact=True)
    parallel, serial = simulation(2), simulation(1)
    assert os.getpid() not in set(parallel.pop("process"))
    assert_frame_equal(parallel, serial.drop(columns="process"), check_exact=True)


def test_two_local_workers():
    assert_same_as_serial()


def test_descents_on_two_workers_find_every_piece():
    squares = 1 + np.random.default_rng(0).normal(0, 0.5, (400, 2))
    model = mq.MomentInequalityModel(
        lambda p, d: np.c_[d - 0.1 - p**2, p**2 - d - 0.1], squares, param_bounds=[(-3, 3)] * 2
    )
    targets = {"sum": [1, 1], "gap": [1, -1]}
    serial, parallel = (model.fit(n_boot=99, n_jobs=n_jobs).estimate_bounds(targets) for n_jobs in (1, 2))
    assert_frame_equal(parallel, serial, check_exact=True)
    reach = np.sqrt(squares.mean(axis=0) + 0.1).sum()
    np.testing.assert_allclose(parallel, [[-reach, reach]] * 2, rtol=1e-4)


def test_the_jobs_on_one_worker_trace_an_outline_once_for_each_problem():
    problem = mq.IntervalOLS.from_formula("lo + hi ~ x", DATA)._problem(Bootstrap(99, 0))
    found = best_fit(problem)
    cut = problem.restricted(Constraints.of(2, below=(np.eye(2), found.theta)))
    first, again, other = (
        trace_outline(*pickle.loads(pickle.dumps((each, found)))) for each in (problem, problem, cut)
    )
    assert again is first
    assert np.max(first - found.theta) > 0.01
    assert np.max(other - found.theta) < 1e-6


def test_a_fit_needs_no_function_that_workers_can_receive():
    lock = threading.Lock()

    def moments(params, data):
        with lock:
            return between(params, data)

    model = mq.MomentInequalityModel(moments, DATA, param_bounds=[(-9, 9)])
    assert model.fit(n_boot=99, n_jobs=2).params.equals(model.fit(n_boot=99).params)


def dying(rng, checkpoint):
    """Take the worker down in the last replication, once the first is safe in the checkpoint."""
    number = rng.bit_generator.seed_seq.spawn_key[0]
    if number == 0:
        time.sleep(1.05)
    if number == 5:
        while not json.loads(checkpoint.read_text())["finished"]:
            time.sleep(0.05)
        os._exit(1)
    return replicate(rng)


def test_a_run_resumes_after_a_lost_worker(tmp_path):
    path = tmp_path / "run.json"
    with joblib.parallel_config(backend="loky"), pytest.raises(BrokenProcessPool):
        simulation(2, partial(dying, checkpoint=path), checkpoint=path)
    resumed = simulation(1, checkpoint=path)
    assert resumed.pop("process").iloc[0] != os.getpid()
    assert_frame_equal(resumed, simulation(1).drop(columns="process"), check_exact=True)


def test_a_dask_cluster_of_two_processes(tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert_same_as_serial()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 4
