"""Writing a fitted model, so that neither it nor a certified earlier one is lost."""

import os
from typing import Any

from bigtrace.errors import warn
from bigtrace.io.container import kind_of
from bigtrace.model import load


def save_model(model: Any, output: str | os.PathLike[str]) -> None:
    """An uncertified model first moves a certified one to `OUTPUT.previous`."""
    place = os.fspath(output)
    replacing = not model.certificate.optimal and kind_of(place) is not None
    if replacing and (earlier := load(place)).certificate.optimal:
        earlier.save(kept := place.rstrip("/" + os.sep) + ".previous")
        warn(f"the certified model that was in {place} is now in {kept}")
    model.save(place)
