"""The public functions that fit: they check settings, run the solver, and build models."""
