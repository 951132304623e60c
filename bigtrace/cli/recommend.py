"""`bigtrace recommend`."""

import argparse
from pathlib import Path
from typing import Any

import bigtrace
from bigtrace.cli import loading
from bigtrace.cli.common import Commands, add_command, note, note_warning
from bigtrace.cli.id_lists import read_ids
from bigtrace.cli.ingest import cluster_client
from bigtrace.cli.output import (
    add_output_flag,
    add_scheduler_flag,
    check_cluster_flags,
    finish,
    shows_progress,
    write_tables,
)
from bigtrace.cli.reading import read_options
from bigtrace.errors import InputError

EXAMPLE = """\
bigtrace recommend 17 42 --top 5 --labels movies.csv
bigtrace recommend --all --only in-stock.txt -o top10.parquet
bigtrace recommend --similar 1196 2571
bigtrace recommend --fold-in new-users.csv"""
CHOICES = "row ids, --ids FILE, --all, --fold-in FILE, --similar COL_ID, --similar-rows ROW_ID"
RATING_MODEL = (
    "This model ranks by predicted rating. To predict what is chosen, fit with --implicit."
)
# One block of scores, its candidates, the rows' seen entries and the output's buffers.
BLOCK_BYTES = 120_000_000


def register(commands: Commands) -> None:
    summary = "list the best unseen columns for rows, or similar ones"
    parser = add_command(commands, "recommend", summary, EXAMPLE, run)
    add = parser.add_argument_group("whom the lists are for").add_argument
    add("row_ids", nargs="*", metavar="ROW_ID", help="the rows, such as users, to recommend for")
    add("--ids", metavar="FILE", help="take them from a file's first column; - is standard input")
    add("--all", action="store_true", help="recommend for every row")
    add("--fold-in", metavar="FILE", help="for the new rows whose ratings or clicks are in FILE")
    for flag, name, side in (
        ("--similar", "COL_ID", "columns"),
        ("--similar-rows", "ROW_ID", "rows"),
    ):
        text = f"list the {side} that are most like these, or like those of --ids or --all"
        add(flag, nargs="*", action="extend", metavar=name, help=text)
    add = parser.add_argument_group("what the lists hold").add_argument
    add("--top", type=int, default=10, metavar="N", help="how many for each (default: %(default)s)")
    add("--include-seen", action="store_true", help="keep the columns that a row has entries in")
    add("--only", type=Path, metavar="FILE", help="list only the ids in this file's first column")
    add("--exclude", type=Path, metavar="FILE", help="never list the ids in this file")
    add(
        "--min-count",
        type=int,
        metavar="N",
        help="list only ids with at least N entries; 0 lists all "
        "(default: similar lists leave out ids with too little evidence)",
    )
    loading.add_labels_flag(parser)
    add_output_flag(parser)
    add_scheduler_flag(parser)
    loading.add_model_flags(parser)


def run(args: argparse.Namespace) -> None:
    from bigtrace.model.lookup import check_top
    from bigtrace.store.budget import Budget
    from bigtrace.store.tables import check_not_input

    similar = args.similar is not None or args.similar_rows is not None
    _check_request(args, similar)
    check_top(args.top)
    inputs = args.ids, args.fold_in, args.only, args.exclude, args.labels
    check_cluster_flags(args)
    check_not_input(args.output, [*inputs, args.row_features, args.col_features])
    model, regression = loading.load_for(args)
    if regression:
        raise InputError(f"{args.model} is a regression model, which has no rows to recommend for")
    # The ranker keeps the factors that it ranks twice in float64 and once in float32.
    ranked = model.V if args.similar_rows is None else model.U
    Budget(args.memory).require(BLOCK_BYTES + 3 * ranked.nbytes, "recommend from this model")
    row_features = None if args.fold_in else args.row_features
    model = loading.with_new_ids(model, row_features, args.col_features)
    settings = {name: getattr(args, name) for name in ("only", "exclude", "min_count", "labels")}
    if similar:
        _similar(args, model, settings)
        return
    settings |= {"top": args.top, "include_seen": args.include_seen, "clip": args.clip}
    recommend = _recommend if args.scheduler is None else _recommend_on_cluster
    count, written = recommend(args, model, settings | {"progress": shows_progress(args)})
    finish(args, {"count": count, **written}, "recommendations")
    if not (model.implicit or args.quiet):
        note(RATING_MODEL)


def _check_request(args: argparse.Namespace, similar: bool) -> None:
    given = sum(map(bool, (args.row_ids, args.ids, args.all, args.similar, args.similar_rows)))
    both = args.similar is not None and args.similar_rows is not None
    mixed = both or (similar and (args.fold_in or args.row_ids))
    if given > 1 or mixed or not (given or args.fold_in):
        raise InputError(f"give one of: {CHOICES}")
    if args.scheduler is not None and (similar or args.fold_in or not args.all):
        raise InputError("--scheduler recommends for every fitted row, so it goes only with --all")
    if similar and (args.include_seen or args.clip is not None):
        note_warning("--include-seen and --clip have no effect on a list of similar ids")


def _recommend(
    args: argparse.Namespace, model: Any, settings: dict[str, Any]
) -> tuple[int, dict[str, Any]]:
    predictor = model
    if args.fold_in:
        predictor = model.fold_in_rows(
            args.fold_in,
            features=args.row_features,
            memory=args.memory,
            progress=settings["progress"],
            **vars(read_options(args)),
        )
    rows = read_ids(args, predictor.row_map) if args.ids else args.row_ids or None
    tables = predictor.recommend_blocks(rows, **settings)
    return write_tables(args, tables, "recommendations", loading.headings(model))


def _recommend_on_cluster(
    args: argparse.Namespace, model: Any, settings: dict[str, Any]
) -> tuple[int, dict[str, Any]]:
    with cluster_client(args) as client:
        count = bigtrace.recommend_on_cluster(model, args.output, client=client, **settings)
    return count, {"output": args.output}


def _similar(args: argparse.Namespace, model: Any, settings: dict[str, Any]) -> None:
    if args.similar_rows is None:
        find, id_map, ids, noun = model.similar, model.col_map, args.similar, "columns"
    else:
        find, id_map, ids, noun = model.similar_rows, model.row_map, args.similar_rows, "rows"
    if ids:
        ids = ids[0] if len(ids) == 1 else ids
    else:
        ids = id_map.arrow if args.all else read_ids(args, id_map)
    tables = [find(ids, args.top, **settings)]
    headings = loading.headings(model) | {"of": "similar to"}
    count, written = write_tables(args, tables, "similar", headings)
    finish(args, {"count": count, **written}, f"similar {noun}")
