"""The public `Loss`, the logistic one, and calling a loss that a user wrote."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bigtrace.errors import InputError

LONGEST_NAME = 100


class Loss(ABC):
    """A convex, differentiable loss ℓ(z, y) of one entry's score z and observed value y.

    It must be bounded below in z. Every method takes read-only float64 vectors of one length and
    works element by element, on any thread or worker. A model keeps only the `name`, so put any
    parameters in it. `domain` says in words which values `accepts` takes.

    Examples
    --------
    >>> class HalfSquare(bigtrace.Loss):
    ...     name = "half the square"
    ...
    ...     def value(self, z, y):
    ...         return (z - y) ** 2 / 2
    ...
    ...     def derivatives(self, z, y):
    ...         return z - y, 1.0
    ...
    ...     def conjugate(self, m, y):
    ...         return m**2 / 2 + m * y
    >>> bigtrace.fit(store, lam=5, loss=HalfSquare()).certificate.optimal
    True
    """

    name: str
    domain = "in its domain"

    @abstractmethod
    def value(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """ℓ(z, y)."""

    @abstractmethod
    def derivatives(self, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of ℓ in z."""

    @abstractmethod
    def conjugate(self, m: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The largest m z − ℓ(z, y) over all z. Each m lies between 0 and a first derivative."""

    def accepts(self, y: np.ndarray) -> np.ndarray:
        """Say which values are valid data. By default all are.

        Parameters
        ----------
        y : ndarray of shape (n,)
            Observed values.

        Returns
        -------
        ndarray of bool, of shape (n,)

        Examples
        --------
        >>> Logistic().accepts(np.array([1.0, -1.0, 3.0]))
        array([ True,  True, False])
        """
        return np.ones(len(y), bool)

    def expected(self, z: np.ndarray) -> np.ndarray:
        """Turn scores into the values that they predict, on which errors are measured.

        Parameters
        ----------
        z : ndarray of shape (n,)
            Scores.

        Returns
        -------
        ndarray of shape (n,)
            By default, the scores themselves.

        Examples
        --------
        >>> Logistic().expected(np.array([0.0, 40.0]))
        array([0., 1.])
        """
        return z


class Logistic(Loss):
    """log(1 + exp(−y z)), so that z is the log of the odds of +1."""

    name, domain = "logistic", "+1 or -1, or else all 0 or 1"

    def value(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.log1p(np.exp(-np.abs(z))) - np.minimum(y * z, 0)

    def derivatives(self, z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = np.exp(-np.abs(z))
        likelier = 1 / (1 + odds)
        rarer = odds * likelier
        return -y * np.where(y * z > 0, rarer, likelier), rarer * likelier

    def conjugate(self, m: np.ndarray, y: np.ndarray) -> np.ndarray:
        from scipy.special import xlog1py, xlogy

        p = -m * y
        return xlogy(p, p) + xlog1py(1 - p, -p)

    def accepts(self, y: np.ndarray) -> np.ndarray:
        return np.abs(y) == 1

    def expected(self, z: np.ndarray) -> np.ndarray:
        return np.tanh(z / 2)


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, str) and loss == Logistic.name:
        return Logistic()
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise InputError(f"loss must be an instance: write {loss.__name__}(), not {loss.__name__}")
    if not isinstance(loss, Loss):
        raise InputError(f"loss must be 'squared', 'logistic' or a bigtrace.Loss, not {loss!r}")
    name, kind = getattr(loss, "name", None), type(loss)
    if not (isinstance(name, str) and 0 < len(name) <= LONGEST_NAME and name.isprintable()):
        raise InputError(f"{kind.__name__} needs a `name`: a short line of text, not {name!r}")
    if name == "squared" or (name == Logistic.name and kind is not Logistic):
        raise InputError(f"{kind.__name__} needs another `name`, since {name!r} is built in")
    return loss


def call(loss: Loss, method: str, *vectors: np.ndarray) -> Any:
    """A method's result as float64 vectors. Overflow is quiet: trial steps may go too far."""
    views = [np.asarray(vector, float).view() for vector in vectors]
    for view in views:
        view.flags.writeable = False
    with np.errstate(all="ignore"):
        result = getattr(loss, method)(*views)
    pair = method == "derivatives"
    parts = result if pair and isinstance(result, tuple | list) else [result]
    arrays = [np.asarray(part) for part in parts]
    # A second derivative may be one constant. Any other lone number is a sum by mistake.
    if len(arrays) == 2 and arrays[1].ndim == 0:
        arrays[1] = np.broadcast_to(arrays[1], views[0].shape)
    fitting = all(a.shape == views[0].shape and a.dtype.kind in "biuf" for a in arrays)
    if len(arrays) != 1 + pair or not fitting:
        raise InputError(
            f"{type(loss).__name__}.{method} must return {'two vectors' if pair else 'a vector'} "
            "with a number for each entry"
        )
    arrays = [array.astype(float, copy=False) for array in arrays]
    return tuple(arrays) if pair else arrays[0]


def first_invalid(loss: Loss, values: np.ndarray) -> int | None:
    """The position of the first value that the loss does not accept."""
    valid = call(loss, "accepts", values)
    return None if valid.all() else int(valid.argmin())


def invalid_value(loss: Loss, value: float, place: str) -> InputError:
    return InputError(
        f"the {loss.name} loss needs values that are {loss.domain}, and {place} is {value:g}"
    )
