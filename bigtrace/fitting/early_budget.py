"""Refusing a memory budget during an ingest, as soon as it cannot hold the fit that follows."""

from bigtrace.errors import InputError
from bigtrace.fitting.options import Options
from bigtrace.kernels.layout import padded
from bigtrace.memory import format_bytes, parse_memory, resident
from bigtrace.shards import plan
from bigtrace.spelling import option
from bigtrace.store.budget import MIN_WORKING_BYTES


class EarlyBudget:
    """A lower bound on what `plan.plan_threads` will ask for, so it never refuses a fit in vain."""

    def __init__(self, options: Options) -> None:
        self._options, self._fixed = options, resident() + plan.LIBRARY_BYTES

    def check_shape(self, rows: int, cols: int) -> None:
        """Raise InputError if the factors of a matrix with this many ids, or more, cannot fit."""
        options, (short, long) = self._options, sorted((rows, cols))
        if options.memory is None or options.client is not None:
            return
        rank = max(min(short, options.rank_max or 1), 1)
        width, budget = padded(rank), parse_memory(options.memory)
        needed = self._fixed + plan.shard_factor_bytes(long, short, width)
        needed += plan.solver_short_bytes(short, width)
        if needed <= budget:
            return
        so_far = f" of the {rows:,} rows and {cols:,} columns read so far" if long else ""
        # With room for what the ingest leaves behind, so that the figure works for this shape.
        advised = option("memory", format_bytes(needed + MIN_WORKING_BYTES))
        raise InputError(
            f"a memory budget of {format_bytes(budget)} is too small for the solver and the "
            f"factors{so_far}; it needs {advised} or more"
            + (f", or a smaller {option('rank_max')}" if rank > 1 else "")
        )
