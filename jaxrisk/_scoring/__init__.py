"""Uses of a model beyond one call: trajectories, data sets, recordings and Monte Carlo."""
