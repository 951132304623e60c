"""What a release offered is still there, and type checkers and start-up see it as they should."""

import ast
import subprocess
import sys
from pathlib import Path

import bigtrace
from tests import surface

# These defaults became None, which with the same other arguments means what they meant.
NOW_OPEN = (
    "(bias_penalty) defaults to 5.0",
    "(duplicates) defaults to 'last'",
    "complete(standardize) defaults to False",
)


def test_the_released_surface_is_whole(cli):
    released = Path(__file__).with_name("surface-0.1.0.txt").read_text("utf-8").splitlines()
    now = surface.facts()
    lost = [fact for fact in released if fact not in now and not fact.endswith(NOW_OPEN)]
    assert not lost, "\n".join(lost)


def test_type_checkers_see_the_names_that_load():
    tree = ast.parse(Path(bigtrace.__file__).read_text("utf-8"))
    (checking,) = (node for node in tree.body if isinstance(node, ast.If))
    seen = {name.name: node.module for node in checking.body for name in node.names}
    assert seen == bigtrace._HOMES and sorted(seen) == sorted(bigtrace.__all__)


def test_the_package_and_its_help_import_nothing_heavy():
    code = "import sys, bigtrace.cli.main as cli; cli.build_parser(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"numpy", "numba", "pyarrow", "rich"}.isdisjoint(loaded)
