"""Maximum likelihood for a model with no density, by a likelihood that is learned.

The idea is that of section 6 of Moussa, Blasques and Koopman (2025), "Extremum Monte
Carlo filters". A network learns the law of each observation, given those before it and
the parameters, from series that are simulated across a region of the parameters. A
*place* is a point of that region, in coordinates that run from -1 to 1.

============  ========================================================================
``route``     The search: pilot rounds, training, the check and the maximum.
``region``    The region, and how it follows a maximum.
``paths``     Series like the data, each at a point of its own.
``start``     The first region, from simulated moments.
``training``  The networks' training.
``check``     Their bias and their error, on series simulated at the maximum.
============  ========================================================================
"""
