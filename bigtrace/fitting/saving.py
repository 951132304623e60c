"""Writing a result, so that neither it nor a certified earlier one is lost."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from bigtrace.errors import BigtraceError, StorageError, warn
from bigtrace.io import container
from bigtrace.io.container.staging import workspace
from bigtrace.model import PathResult, load
from bigtrace.model.files import PATH_KIND


def previous(output: str | os.PathLike[str]) -> str:
    """Where a certified result goes when an uncertified one takes its place."""
    return os.fspath(output).rstrip("/" + os.sep) + ".previous"


def save_model(model: Any, output: str | os.PathLike[str]) -> None:
    """Save a model. If that fails, save it in a local folder and raise an error that names it."""
    try:
        kept = not model.certificate.optimal and _keep_certified(output)
        model.save(output)
    except (BigtraceError, OSError) as error:
        if (rescued := _rescue(model)) is None:
            raise
        raise StorageError(f"{error}; the model was saved in {rescued} instead") from error
    if kept:
        warn(f"the certified model that was in {output} is now in {previous(output)}")


def _keep_certified(output: str | os.PathLike[str]) -> bool:
    try:
        earlier = load(output) if container.kind_of(output) is not None else None
    except StorageError:
        return False  # A damaged model is not worth keeping.
    if earlier is None or not earlier.certificate.optimal:
        return False
    earlier.save(previous(output))
    return True


def _rescue(model: Any) -> str | None:
    """Save to a new folder here, or else among the temporary files, and return its name."""
    for parent in (os.curdir, None):
        with suppress(BigtraceError, OSError), ExitStack() as undo:
            folder = tempfile.mkdtemp(".zarr", "bigtrace-rescued-", parent)
            undo.callback(shutil.rmtree, folder, ignore_errors=True)
            model.save(folder)
            undo.pop_all()
            return folder
    return None


@contextmanager
def earlier_path(output: str | os.PathLike[str]) -> Iterator[Callable[[], None]]:
    """Hold on to the path in `output`, and yield a function that keeps it as `OUTPUT.previous`.

    A new path replaces the old one at its first point, long before it is known how it will end.
    """
    if container.is_url(output) or not _is_certified_path(output):
        yield lambda: None
        return
    folder = Path(container.locate(output))
    with workspace(folder.parent) as scratch:
        shutil.copytree(folder, scratch / "path", copy_function=_link_or_copy)

        def keep() -> None:
            container.remove(previous(folder), PATH_KIND)
            (scratch / "path").rename(previous(folder))
            warn(f"the certified path that was in {output} is now in {previous(output)}")

        yield keep


def _is_certified_path(output: str | os.PathLike[str]) -> bool:
    from bigtrace.fitting.grid import is_finished

    try:
        earlier = PathResult(output) if container.kind_of(output) == PATH_KIND else None
    except StorageError:
        return False
    return earlier is not None and is_finished(earlier) and any(p.optimal for p in earlier.points)


def _link_or_copy(source: str, target: str) -> None:
    """A path's files are replaced and never rewritten, so a link is as good as a copy."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
