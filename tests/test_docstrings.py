"""Everything on the API page has a whole numpydoc docstring, and its examples run."""

import copy
import dataclasses
import doctest
import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import bigtrace
import bigtrace.sklearn
from bigtrace.io.readers import ReadOptions
from tests.surface import INTERNAL

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
LISTED = re.findall(r"^::: (\S+)", PAGE, re.M)
READING = {field.name for field in dataclasses.fields(ReadOptions)} - {"time"}
# Whole tables of numbers have no ids, values or bad rows to name.
TABLE_READING = READING - {"row", "col", "value", "weight", "layout", "skip_bad_rows", "bad_rows"}


def public():
    """Each listed object and its members, by name. An inherited member comes once."""
    found = {}
    for path in LISTED:
        value, name = pkgutil.resolve_name(path), path.rpartition(".")[2]
        found.setdefault(value, name)
        for base in getattr(value, "__mro__", ()):
            for key in vars(base) if base.__module__.startswith("bigtrace") else ():
                member = inspect.getattr_static(value, key)
                # scikit-learn adds methods of its own to an estimator's class.
                ours = getattr(member, "__module__", "bigtrace").startswith("bigtrace")
                described = hasattr(member, "__get__") and ours and not key.startswith("_")
                if described and f"{name}.{key}" not in INTERNAL:
                    found.setdefault(getattr(member, "__func__", member), f"{name}.{key}")
    return {name: value for value, name in found.items()}


PUBLIC = public()


def sections(value):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(value) or "", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def entries(*texts):
    """The names that head the entries of these sections."""
    heads = re.findall(r"^(\S[^:\n]*)", "\n".join(texts), re.M)
    return {name for head in heads for name in re.findall(r"\w+", head)}


def gaps(name, value):
    if not inspect.getdoc(value) or (inspect.isclass(value) and not vars(value).get("__doc__")):
        return ["a docstring"]
    if inspect.isclass(value) and issubclass(value, BaseException):
        return []
    if not callable(value) or getattr(value, "__isabstractmethod__", False):
        return []
    found = sections(value)
    kinds = "Parameters", "Other Parameters", "Attributes"
    parameters = "\n".join(found.get(kind, "") for kind in kinds)
    missing = [] if "Examples" in found else ["Examples"]
    signature = inspect.signature(value)
    wanted = {key for key in signature.parameters if key not in ("self", "cls")}
    if inspect.isclass(value):
        # Users call only an estimator's constructor. The other classes come from functions.
        if not dataclasses.is_dataclass(value) and not name.startswith("TraceNorm"):
            return missing
    elif signature.return_annotation is not None and not {"Returns", "Yields"} & found.keys():
        missing.append("Returns")
    missing += sorted(key for key in wanted - entries(parameters) if not key.startswith("_"))
    if wanted & {"reading", "options"}:
        tables = name.startswith(("regress", "complete", "Regression"))
        missing += sorted(
            (TABLE_READING if tables else READING) - set(re.findall(r"\w+", parameters))
        )
    return missing


def test_the_api_page_lists_every_public_name():
    modules = bigtrace, bigtrace.sklearn
    assert {f"{m.__name__}.{name}" for m in modules for name in m.__all__} <= set(LISTED)


def test_docstrings_are_whole():
    found = {name: gaps(name, value) for name, value in PUBLIC.items()}
    lines = [f"{name} lacks {', '.join(gap)}" for name, gap in found.items() if gap]
    assert not lines, "\n".join(lines)


@pytest.fixture(scope="module")
def fitted(example_files):
    store = bigtrace.ingest(example_files / "ratings.csv")
    return store, bigtrace.fit(store)


@pytest.mark.parametrize("name", [n for n, v in PUBLIC.items() if ">>>" in (v.__doc__ or "")])
def test_examples_run(name, fitted, example_folder):
    store, model = fitted
    names = {"bigtrace": bigtrace, "np": np, "store": store, "model": copy.copy(model)}
    names = vars(inspect.getmodule(PUBLIC[name]) or bigtrace) | names
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
