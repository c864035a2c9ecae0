"""Runs on other processes equal the local run, bit for bit."""

import multiprocessing
import operator
import os
import runpy
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from distributed import Client, LocalCluster

import kramers
import magnusgen as mg
import oscillator
import sheared_field


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(
    ("example", "call"),
    [
        (oscillator, {"paths": 10_000, "cov0": "C"}),
        (oscillator, {"params": {"gamma": np.linspace(1, 2, 20)}}),
        (kramers, {"paths": 2000, "dt": 0.05}),
        (sheared_field, {"paths": 300}),
        (sheared_field, {"params": {"D": [50, 100]}}),
    ],
)
def test_workers_need_no_generated_file(pool, tmp_path, example, call):
    path = mg.generate(example.model, tmp_path / "model.py")
    module = runpy.run_path(str(path))
    call = {"z0": example.z0, "times": example.times, "seed": 1, **call}
    path.unlink()
    for name, parts in [
        ("simulate", ["z", "hit_time"]),
        ("statistics", ["mean", "std", "survival"]),
    ]:
        local, remote = module[name](**call), module[name](**call, executor=pool)
        assert all(np.array_equal(getattr(local, part), getattr(remote, part)) for part in parts)


def test_tasks_in_flight_are_bounded_and_return_only_sums():
    class Watched(ThreadPoolExecutor):
        submitted = taken = most = largest = 0

        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.submitted += 1
            self.most = max(self.most, self.submitted - self.taken)
            result = future.result

            def take():
                self.taken += 1
                self.largest = max(self.largest, sum(part.size for part in result().arrays))
                return result()

            future.result = take
            return future

    with Watched(2) as pool:
        mg.build(oscillator.model).statistics([1, 1], [0, 1], paths=10**7, executor=pool)
    assert pool.submitted > 20 and pool.most <= 4 and pool.largest < 100


def test_a_dask_cluster_that_loses_a_worker():
    module = mg.build(oscillator.model)
    call = {"z0": [1, 1], "times": oscillator.times, "paths": 10**6, "seed": 2}
    local = module.statistics(**call)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]
        submit = client.submit
        count = iter(range(10**6))

        def submit_and_kill(*arguments, **more):
            if next(count) == 22:  # By now some batches are in, and more are running.
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))
            return submit(*arguments, **more)

        client.submit = submit_and_kill
        remote = module.statistics(**call, executor=client)
    assert not victims
    assert np.array_equal(remote.mean, local.mean) and np.array_equal(remote.cov, local.cov)


def test_a_built_module_and_its_functions_pickle(pool):
    rate = sp.Symbol("rate")
    module = mg.build(mg.System(-rate, params={rate: 2}))
    copy, one = pool.submit(operator.getitem, [module], 0).result(), np.ones(1)
    ends = [
        copy.moments([1], [0, 1]).mean[-1],
        pool.submit(module.moments, [1], [0, 1]).result().mean[-1],
        pool.submit(module.step, one, 0, 1, one, module.parameters()).result(),
    ]
    np.testing.assert_allclose(ends, np.exp(-2))
    swept = module.moments([1], [0, 1], params={rate: np.arange(70)}, executor=pool)
    np.testing.assert_allclose(swept.mean[:, -1, 0], np.exp(-swept.params["rate"]))
