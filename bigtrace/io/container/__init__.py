"""The durable Zarr 3 group behind every bigtrace format. See docs/file-formats.md."""

from bigtrace.io.container.manifest import is_url, locate
from bigtrace.io.container.reader import Container, kind_of, open_container, verify
from bigtrace.io.container.writer import Writer, check_writable, create, remove

__all__ = [
    "Container",
    "Writer",
    "check_writable",
    "create",
    "is_url",
    "kind_of",
    "locate",
    "open_container",
    "remove",
    "verify",
]
