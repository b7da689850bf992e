"""Time the ``particles`` package. It needs NumPy 1, so it runs in its own environment."""

import json
import sys
import time

import numpy as np
import particles
from particles import collectors
from particles import state_space_models as models

y, n = np.load(sys.argv[1]), int(sys.argv[2])
model = models.Bootstrap(ssm=models.StochVol(mu=0.0, rho=0.98, sigma=0.15), data=y)


def filtering():
    particles.SMC(fk=model, N=n, collect=[collectors.Moments()]).run()


def smoothing():
    run = particles.SMC(fk=model, N=n, store_history=True)
    run.run()
    run.hist.backward_sampling_mcmc(n)


def fastest(function):
    times = []
    for _ in range(4):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


print(json.dumps([fastest(filtering), fastest(smoothing)]))
