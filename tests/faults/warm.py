"""Imported once by the fork server, so that its children start with everything loaded."""

import distributed  # noqa: F401
import pytest  # noqa: F401

import bigtrace
import bigtrace.cli.main
import bigtrace.shards.links
from bigtrace.container import staging
from tests.faults.examples import LAM, planted

# A killed process loses nothing that it wrote, so waiting for the disk would only be slow.
staging.sync = lambda path: None
bigtrace.cli.main.build_parser()
bigtrace.path(planted(), lams=[2 * LAM, LAM])
bigtrace.fit(planted(), biases=True, weighting=0.5)
