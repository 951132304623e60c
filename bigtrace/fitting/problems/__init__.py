"""Each kind of problem, as a fitter that ties its data to an objective and a model."""
