"""Time the ``particles`` package. It needs NumPy 1, so it runs in its own environment.

Each line of input names a task and a number of particles; the answer is its CPU seconds.
"""

import sys
import time

import numpy as np
import particles
from particles import collectors
from particles import state_space_models as models

y = np.load(sys.argv[1])
model = models.Bootstrap(ssm=models.StochVol(mu=0.0, rho=0.98, sigma=0.15), data=y)


def filtering(n):
    particles.SMC(fk=model, N=n, collect=[collectors.Moments()]).run()


def smoothing(n):
    run = particles.SMC(fk=model, N=n, store_history=True)
    run.run()
    run.hist.backward_sampling_mcmc(n)


for line in sys.stdin:
    task, n = line.split()
    start = time.process_time()
    {"filtering": filtering, "smoothing": smoothing}[task](int(n))
    print(time.process_time() - start, flush=True)
