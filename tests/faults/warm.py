"""Imported once by the fork server, so that its children start with everything loaded."""

import gc

import dask.dataframe  # noqa: F401
import distributed
import distributed.shuffle
import pytest  # noqa: F401

import bigtrace
import bigtrace.cli.main
import bigtrace.cluster.ingest
import bigtrace.fitting.remote
import bigtrace.shards.tree
from bigtrace.io.container import staging
from tests.faults.examples import LAM, planted

# A killed process loses nothing that it wrote, so waiting for the disk would only be slow.
staging.sync = lambda path: None
bigtrace.cli.main.build_parser()
distributed.versions.get_versions()
bigtrace.path(planted(), lams=[2 * LAM, LAM])
bigtrace.fit(planted(), biases=True, weighting=0.5)
bigtrace.fit(planted(), lam=LAM, implicit=False, pattern=0.5, biases=True, rank_max=40)
# Otherwise a collection in a child would copy every page that holds an object.
gc.freeze()
