"""How ingest divides a memory budget."""

from bigtrace.cores import available_cores
from bigtrace.errors import InputError
from bigtrace.memory import format_bytes, parse_memory, resident
from bigtrace.spelling import option

# A reader's smallest buffers, the libraries that it loads, and one chunk of each array.
MIN_WORKING_BYTES = 120_000_000
# What sorting and writing need with the smallest blocks, scipy's code included.
MIN_SORTING_BYTES = 72_000_000
# Spools get this share of the room. Readers, ids and the allocator's slack take the rest.
SPOOL_SHARE = 0.2
# For each id, at the peak: sorting the ids, then counts, offsets and look-up tables.
ID_BYTES = 72
# For each entry of a block in progress: its columns, sort keys, and sorted and merged copies.
SORT_BYTES = 128
MIN_BLOCK = 1 << 16
# Smaller blocks sort in cache, but more buckets mean more and smaller scratch writes.
GOOD_BLOCK = 1 << 18
GOOD_BUCKETS = 240
# Up to here one bucket is quickest, because nothing has to be dealt.
ONE_BUCKET = 1 << 21
# Larger blocks only miss the cache more often.
MAX_BLOCK = 1 << 24
# The one thread that moves blocks cannot feed more than this.
MAX_THREADS = 4


class Budget:
    """The memory that the whole process may hold. It refuses work that cannot fit."""

    def __init__(
        self, memory: str | int | None, extra: int = 0, purpose: str = "read entries"
    ) -> None:
        self.total = parse_memory(memory)
        self.spool_bytes = int(SPOOL_SHARE * self.require(MIN_WORKING_BYTES + extra, purpose))
        self.threads = min(MAX_THREADS, available_cores())

    def require(self, size: int, purpose: str) -> int:
        """Refuse unless `size` more bytes fit. Return the room that there is now."""
        used = resident()
        if used + size > self.total:
            # Rounded up, with a little over, so that the figure works when it is tried.
            needed = format_bytes(1.03 * (used + size))
            raise InputError(
                f"a memory budget of {format_bytes(self.total)} is too small to {purpose}; "
                f"it needs {option('memory', needed)} or more"
            )
        return self.total - used

    def require_ids(self, ids: int) -> int:
        """Refuse unless there is room to index this many ids. Return what is left after that."""
        room = self.require(ids * ID_BYTES + MIN_SORTING_BYTES, f"index {ids:,} ids or more")
        return room - ids * ID_BYTES

    def block_length(self, entries: int, room: int) -> int:
        """How many entries to sort at a time. Half of the room is left as slack."""
        fits = room // 2 // (SORT_BYTES * (self.threads + 1))
        wanted = entries if entries <= ONE_BUCKET else max(GOOD_BLOCK, entries // GOOD_BUCKETS)
        return max(MIN_BLOCK, min(fits, wanted, MAX_BLOCK))
