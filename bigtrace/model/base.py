"""What a completion model and a regression model have in common."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from bigtrace.certificate import Certificate, Step, Trial
from bigtrace.model.records import plain
from bigtrace.model.reportable import Reportable


class FittedModel(Reportable, ABC):
    """A matrix U diag(s) Vᵀ, with the record of the fit that found it."""

    U: np.ndarray
    s: np.ndarray
    V: np.ndarray
    certificate: Certificate
    settings: Mapping[str, Any]
    history: Sequence[Step]
    trials: Sequence[Trial]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns, or for a regression of predictors and responses."""
        return len(self.U), len(self.V)

    @property
    def rank(self) -> int:
        """The number of components."""
        return len(self.s)

    @property
    def lam(self) -> float:
        """The weight λ of the trace norm."""
        return self.certificate.lam

    @abstractmethod
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder that `bigtrace.load` opens."""

    @abstractmethod
    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the factors for other tools."""

    @abstractmethod
    def _problem_info(self) -> dict[str, Any]:
        """The keys of `info` that depend on the kind of model."""

    @abstractmethod
    def _problem_text(self) -> str:
        """The first line of `describe`."""

    def info(self) -> dict[str, Any]:
        """The model's shape, settings and certificate.

        Returns
        -------
        dict
            It holds only JSON's types.

        Examples
        --------
        >>> model.info()["status"]
        'optimal'
        """
        return {
            **plain(self._problem_info()),
            **plain(asdict(self.certificate)),
            "validation_rmse": plain(self._validation_rmse()),
            "settings": plain(dict(self.settings)),
        }

    def describe(self) -> str:
        """The main facts of `info`, in words.

        Returns
        -------
        str

        Examples
        --------
        >>> print(model.describe())
        Model of 60 rows × 40 columns at rank ...
        """
        certificate = self.certificate
        lines = [
            self._problem_text(),
            self._explanation(),
            f"Objective {certificate.objective:.10g} after {certificate.iterations:,} iterations "
            f"in {certificate.seconds:.3g} s.",
        ]
        return "\n".join([*lines, *self._validation_text()])

    def _explanation(self, *, resumable: bool = False) -> str:
        """What the certificate's status means for this kind of model."""
        return self.certificate.explain(resumable=resumable)

    def _validation_rmse(self) -> float | None:
        return next((t.validation_rmse for t in reversed(self.trials) if t.chosen), None)

    def _validation_text(self) -> list[str]:
        error = self._validation_rmse()
        return [] if error is None else [f"Validation RMSE {error:.4g}."]

    def __repr__(self) -> str:
        (height, width), status = self.shape, self.certificate.status
        name = type(self).__name__
        return f"<bigtrace.{name} {height}×{width}, rank {self.rank}, λ={self.lam:g}, {status}>"
