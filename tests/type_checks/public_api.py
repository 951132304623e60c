"""mypy checks this file, and pytest does not run it. An ignore that is not needed is an error."""

from typing import assert_type

import bigtrace

model = bigtrace.fit("ratings.csv", lam=10)
assert_type(model, bigtrace.Model)
assert_type(model.certificate, bigtrace.Certificate)
assert_type(bigtrace.ingest("ratings.csv"), bigtrace.Store)
assert_type(bigtrace.path("ratings.csv"), bigtrace.PathResult)
assert_type(bigtrace.regress("x.csv", "y.csv"), bigtrace.RegressionModel)

bigtrace.fitt("ratings.csv")  # type: ignore[attr-defined]
bigtrace.fit("ratings.csv", lam="ten")  # type: ignore[arg-type]
