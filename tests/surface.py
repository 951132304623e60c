"""The public surface of the installed package, as a flat set of facts.

`python tests/surface.py FILE` records it. A release adds its own file, and never changes one.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import bigtrace
import bigtrace.sklearn
from bigtrace.cli.main import build_parser, main
from bigtrace.service.app import create_app
from bigtrace.service.watch import ModelWatcher

COMMANDS = [
    "split ratings.csv --train train.csv --test test.csv",
    "ingest train.csv",
    "info bigtrace-store.zarr",
    "fit --biases",
    "info bigtrace-model.zarr",
    "predict test.csv -o predictions.csv",
    "evaluate test.csv",
    "recommend 1",
    "export bigtrace-model.zarr -o factors.npz",
    "report -o report.html",
    "path --lams 9,5 --validation test.csv",
    "regress x.npy y.npy -o regression.zarr",
    "evaluate x.npy y.npy -m regression.zarr",
    "complete blanks.npy --lam 5 -o filled.npy",
]
# They serve the solver, as the docstrings of their classes say.
INTERNAL = {"Store.chunk", "Store.batches"}


def facts():
    """Run in an empty folder."""
    _write_data()
    found = {*_json_keys(), *_flags(), *_routes()}
    for module in (bigtrace, bigtrace.sklearn):
        for name in module.__all__:
            found |= set(_members(name, getattr(module, name)))
    model = bigtrace.load("bigtrace-model.zarr")
    results = [model, model.fold_in([1, 2], [1.0, 2.0]), model.fold_in_rows("test.csv")]
    results += [model.evaluate("test.csv"), model.certificate, model.history[0], model.trials[0]]
    results += [bigtrace.load(f"{name}.zarr") for name in ("bigtrace-path", "regression")]
    for result in results:
        name = type(result).__name__
        found |= set(_members(name, type(result)))
        found |= {f"python {name}.{key}" for key in vars(result) if not key.startswith("_")}
    return found | {f"export {key}" for key in np.load("factors.npz")}


def _write_data():
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 2))
    Y = X @ random.normal(size=(2, 12)) + 0.3 * random.normal(size=(60, 12))
    seen = random.random(Y.shape) < 0.8
    for name, array in (("x", X), ("y", Y), ("blanks", np.where(seen, Y, np.nan))):
        np.save(f"{name}.npy", array)
    lines = [f"{i},{j},{Y[i, j]}" for i, j in np.argwhere(seen)]
    Path("ratings.csv").write_text("\n".join(["user,item,rating", *lines]))


def _members(name, value):
    yield f"python {name}"
    if inspect.isfunction(value):
        yield from _parameters(name, value)
        return
    if name.startswith("TraceNorm"):
        yield from _parameters(name, value)
    if dataclasses.is_dataclass(value):
        yield from (f"python {name}.{field.name}" for field in dataclasses.fields(value))
    for base in value.__mro__:
        if issubclass(value, BaseException) and base.__module__ == "builtins":
            yield f"python {name} is a {base.__name__}"
        for key in vars(base) if base.__module__.startswith("bigtrace") else ():
            if not key.startswith("_") and f"{name}.{key}" not in INTERNAL:
                yield f"python {name}.{key}"
                if inspect.isfunction(member := inspect.getattr_static(value, key)):
                    yield from _parameters(f"{name}.{key}", member)


def _parameters(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        prefix = f"python {name}({parameter.name})"
        if parameter.kind is parameter.VAR_KEYWORD:
            yield f"python {name}(**)"
            continue
        yield prefix
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{prefix} is at {position}"
        if parameter.default is not parameter.empty:
            yield f"{prefix} is optional"
            yield f"{prefix} defaults to {parameter.default!r}"


def _flags():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield f"command {command}"
        for action in parser._actions:
            for flag in action.option_strings if action.help != argparse.SUPPRESS else ():
                yield f"command {command} {flag}"
                yield from (f"command {command} {flag} {choice}" for choice in action.choices or ())


def _json_keys():
    for command in COMMANDS:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert main([*command.split(), "--json", "-q"]) == 0, command
        yield from (f"json {command}: {key}" for key in _keys(json.loads(out.getvalue())))


def _keys(value, prefix=""):
    if isinstance(value, list) and value:
        yield from _keys(value[0], prefix)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield prefix + key
            yield from _keys(item, f"{prefix}{key}.")


def _routes():
    described = create_app(ModelWatcher("bigtrace-model.zarr", lambda line: None)).openapi()

    def fields(schema, prefix=""):
        if "$ref" in schema:
            schema = described["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        for inner in [*schema.get("anyOf", ()), *filter(None, [schema.get("items")])]:
            yield from fields(inner, prefix)
        for key, inner in schema.get("properties", {}).items():
            yield prefix + key
            yield from fields(inner, f"{prefix}{key}.")

    for path, operations in described["paths"].items():
        for method, operation in operations.items():
            yield (route := f"route {method.upper()} {path}")
            yield from (f"{route} takes {each['name']}" for each in operation.get("parameters", ()))
            bodies = {"takes": operation.get("requestBody"), "gives": operation["responses"]["200"]}
            for verb, body in bodies.items():
                schema = (body or {}).get("content", {}).get("application/json", {}).get("schema")
                yield from (f"{route} {verb} {key}" for key in fields(schema or {}))


if __name__ == "__main__":
    output = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        output.write_text("".join(f"{fact}\n" for fact in sorted(facts())), encoding="utf-8")
