"""Fitted models: prediction, recommendation and their files. None of it needs the solver."""

from bigtrace.model.loading import load
from bigtrace.model.model import Model
from bigtrace.model.path_result import PathResult, PathWriter

__all__ = ["Model", "PathResult", "PathWriter", "load"]
