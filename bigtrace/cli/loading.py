"""The flags of the commands that use a fitted model, and the loading of that model."""

import argparse
from typing import Any

from bigtrace.cli.common import DEFAULT_MODEL, note_warning
from bigtrace.cli.ingest import add_memory_flag
from bigtrace.cli.reading import add_read_flags
from bigtrace.errors import InputError
from bigtrace.spelling import option

# The flags of these commands that mean nothing to a regression model.
COMPLETION_FLAGS = ("interval", "top", "relevant", "row_features", "col_features", "scheduler")


def add_model_flag(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument(
        "-m", "--model", default=DEFAULT_MODEL, help=f"{meaning} (default: %(default)s)"
    )


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that predict, evaluate and recommend share."""
    add_model_flag(parser, "a model, or a path for its best point")
    parser.add_argument(
        "--clip",
        action=argparse.BooleanOptionalAction,
        help="keep scores within the range of the training values (default: if there are biases)",
    )
    for side, word in (("row", "rows"), ("col", "columns")):
        parser.add_argument(
            f"--{side}-features",
            metavar="FILE",
            help=f"describe new {word}, in a table like the one that the model was fitted with",
        )
    add_memory_flag(parser)
    add_read_flags(parser)


def add_labels_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--labels", metavar="FILE", help="a table of ids and their titles")


def load_for(args: argparse.Namespace) -> tuple[Any, bool]:
    """The model that `-m` names, and whether it is a regression model."""
    from bigtrace.model import Model
    from bigtrace.model.loading import load_one, loaded_bytes
    from bigtrace.store.budget import Budget

    if args.memory:
        Budget(args.memory, loaded_bytes(args.model), "use this model")
    model = load_one(args.model)
    if not model.certificate.optimal:
        note_warning(f"{args.model} is not a certified optimum ({model.certificate.status})")
    return model, not isinstance(model, Model)


def refuse_completion_flags(args: argparse.Namespace) -> None:
    """Refuse the flags that a regression model would ignore."""
    for name in COMPLETION_FLAGS:
        if getattr(args, name, None) is not None:
            raise InputError(
                f"{option(name)} is for completion, and {args.model} is a regression model"
            )


def with_new_ids(model: Any, row_features: str | None, col_features: str | None) -> Any:
    """The model, with any new rows and columns that these tables describe."""
    if row_features is None and col_features is None:
        return model
    return model.extended(row_features=row_features, col_features=col_features)


def headings(model: Any) -> dict[str, str]:
    """The user's own names for the columns of a table of results, where the data had a header."""
    names = dict(model.column_names)
    if "value" in names and model.loss == "squared" and not model.implicit:
        names["prediction"] = names["score"] = f"predicted {names['value']}"
    return names
