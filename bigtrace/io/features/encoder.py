"""From the columns of a feature table to their leading principal components."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from bigtrace.errors import InputError
from bigtrace.io.features.choose import MIN_FLAG_VARIANCE, choose
from bigtrace.io.features.codings import CategoryCoding, NumberCoding
from bigtrace.io.features.records import Columns, named_columns, record_columns
from bigtrace.io.readers.cells import read_cells
from bigtrace.io.readers.table import shorten

VERSION = 1
# Every component costs the solver a dense column, and later ones explain little.
MAX_COMPONENTS = 64
# Categories kept of one column. Rarer ones would hardly show in the components.
MAX_LEVELS = 256
# Coded columns in all. Their Gram matrix is held and decomposed whole.
MAX_CODED = 4096
# A component with less than this share of the first one's variance is rounding error.
MIN_VARIANCE_RATIO = 1e-8
# Coded cells held at a time.
BLOCK_CELLS = 1 << 22
# Columns that were treated alike are listed by name up to this many.
MAX_LISTED = 8


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FeatureEncoder:
    """Turns records of a feature table into rows of its feature matrix.

    A record's features are its coded cells, the numbers' and then the categories', times
    `projection`, in which the centring and the scaling are included.

    Attributes
    ----------
    numbers, categories : list
        The codings of the columns that are used.
    projection : (coded columns, width) array
    accounts : dict
        For every column of the table but its ids, in order, what was done with it.
    """

    numbers: list[NumberCoding]
    categories: list[CategoryCoding]
    projection: np.ndarray
    accounts: dict[str, str]

    @classmethod
    def fit(cls, table: Any) -> "FeatureEncoder":
        """Learn the encoding of a table that has no column of ids.

        Parameters
        ----------
        table : path, data frame, dict of columns or array

        Returns
        -------
        FeatureEncoder
            Its `width` is 0 if no column can be used.

        Examples
        --------
        >>> FeatureEncoder.fit({"age": [20, 30, 40, 50], "sex": ["f", "m", "m", "f"]}).width
        2
        """
        cells = read_cells(table)
        return fit_encoder(named_columns(cells), cells.continental)

    @property
    def width(self) -> int:
        """The number of features."""
        return self.projection.shape[1]

    @property
    def names(self) -> list[str]:
        """The table's columns that are used."""
        used = {coding.column for coding in self.numbers} | {c.column for c in self.categories}
        return [name for name in self.accounts if name in used]

    def transform(self, records: Any) -> np.ndarray:
        """The features of new rows or columns.

        Parameters
        ----------
        records : dict, list of dicts, table, path or array
            A dict is one record. Columns are found by name, and others are ignored. An array has
            the table's columns in their order, without the ids. A cell that is blank, absent,
            unreadable or of an unknown category counts as the average.

        Returns
        -------
        (records, width) array

        Examples
        --------
        >>> encoder = FeatureEncoder.fit({"age": [20, 30, 40, 50]})
        >>> encoder.transform([{"age": 50}, {"age": None}]).round(2)
        array([[1.34],
               [0.  ]])
        """
        lists = {coding.column for coding in self.categories if coding.separator}
        return self.encode(record_columns(records, list(self.accounts), self.names, lists))

    def encode(self, columns: Columns) -> np.ndarray:
        """The features of columns that have exactly this encoder's names."""
        features = np.empty((len(next(iter(columns.values()))), self.width))
        split = len(self.numbers)
        for rows, scores, indicators in _coded(self.numbers, self.categories, columns):
            features[rows] = scores @ self.projection[:split] + indicators @ self.projection[split:]
        return features

    def describe(self) -> str:
        """What was done with each column, a line for each treatment."""
        groups: dict[str, list[str]] = {}
        for name, account in self.accounts.items():
            groups.setdefault(account, []).append(shorten(name, 40))
        lines = []
        for account, group in groups.items():
            more = f" and {len(group) - MAX_LISTED:,} more" if len(group) > MAX_LISTED else ""
            lines.append(f"{', '.join(group[:MAX_LISTED])}{more}: {account}")
        return "\n".join(lines)

    def to_json(self) -> dict[str, Any]:
        """The encoder in JSON's own types, from which `from_json` restores it exactly."""
        return {
            "version": VERSION,
            "numbers": [asdict(coding) for coding in self.numbers],
            "categories": [asdict(coding) for coding in self.categories],
            "width": self.width,
            "projection": self.projection.ravel().tolist(),
            # Pairs, because a writer of JSON may sort the keys of an object.
            "accounts": [list(pair) for pair in self.accounts.items()],
        }

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "FeatureEncoder":
        """The encoder that `to_json` described. Raises ValueError if the record is malformed."""
        try:
            if record["version"] != VERSION:
                raise ValueError(f"its version is {record['version']!r}, not {VERSION}")
            numbers = [NumberCoding(**fields) for fields in record["numbers"]]
            categories = [CategoryCoding(**fields) for fields in record["categories"]]
            shape = len(numbers) + sum(coding.width for coding in categories), record["width"]
            projection = np.array(record["projection"], np.float64).reshape(shape)
            accounts = dict(record["accounts"])
            columns = {coding.column for coding in numbers} | {c.column for c in categories}
            if not (np.isfinite(projection).all() and columns <= accounts.keys()):
                raise ValueError("its parts do not agree")
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"the feature encoder is malformed: {error}") from error
        return cls(numbers=numbers, categories=categories, projection=projection, accounts=accounts)

    def __repr__(self) -> str:
        return f"<FeatureEncoder of {len(self.names):,} columns as {self.width} features>"


def fit_encoder(columns: Columns, continental: bool = False) -> FeatureEncoder:
    """Code each column, and find the leading principal components of all of them together."""
    if len(columns) > MAX_CODED:
        raise InputError(
            f"the table of features has {len(columns):,} columns, and the limit is {MAX_CODED:,}; "
            "put indicators in one column of lists such as a|b"
        )
    texts = sum(not pa.types.is_floating(cells.type) for cells in columns.values())
    max_levels = min(MAX_LEVELS, max(2, MAX_CODED // max(texts, 1)))
    choices = {name: choose(name, c, max_levels, continental) for name, c in columns.items()}
    codings = [coding for choice in choices.values() for coding in choice.codings]
    numbers = [coding for coding in codings if isinstance(coding, NumberCoding)]
    categories = [coding for coding in codings if isinstance(coding, CategoryCoding)]
    return FeatureEncoder(
        numbers=numbers,
        categories=categories,
        projection=_projection(numbers, categories, columns) if codings else np.zeros((0, 0)),
        accounts={name: choice.account for name, choice in choices.items()},
    )


def _coded(
    numbers: list[NumberCoding], categories: list[CategoryCoding], columns: Columns
) -> Iterator[tuple[slice, np.ndarray, Any]]:
    """Blocks of rows, with their dense scores and their sparse indicators."""
    from scipy.sparse import csr_array, hstack

    height = len(next(iter(columns.values())))
    step = BLOCK_CELLS // (MAX_COMPONENTS + len(numbers) + len(categories))
    for start in range(0, height, step):
        rows = slice(start, min(start + step, height))
        scores = np.empty((len(numbers), rows.stop - start))
        for row, number in zip(scores, numbers, strict=True):
            row[:] = number.encode(columns[number.column][rows])
        blocks = [coding.encode(columns[coding.column][rows]) for coding in categories]
        yield rows, scores.T, hstack([csr_array((rows.stop - start, 0)), *blocks], format="csr")


def _projection(
    numbers: list[NumberCoding], categories: list[CategoryCoding], columns: Columns
) -> np.ndarray:
    """W = C V / s, of shape (d, k), for the coded table X of shape (n, d).

    C centres each coding and scales it to its share of the variance. V holds the leading
    eigenvectors of (X C)ᵀ X C, so the columns of X W are orthogonal. The number s gives its rows
    a mean squared length of 1.
    """
    from scipy.sparse import block_diag

    split = len(numbers)
    size = split + sum(coding.width for coding in categories)
    gram = np.zeros((size, size))
    for _, scores, indicators in _coded(numbers, categories, columns):
        gram[:split, :split] += scores.T @ scores
        gram[split:, :split] += indicators.T @ scores
        gram[split:, split:] += (indicators.T @ indicators).toarray()
    gram[:split, split:] = gram[split:, :split].T

    blocks, start = [np.full((1, 1), np.sqrt(coding.share)) for coding in numbers], split
    for coding in categories:
        counts = gram[start + coding.width - 1, start : start + coding.width]
        means = counts[:-1] / max(counts[-1], 1)
        scale = np.sqrt(coding.share / max(means @ (1 - means), MIN_FLAG_VARIANCE))
        blocks.append(scale * np.vstack([np.eye(len(means)), -means]))
        start += coding.width
    centring = block_diag(blocks, format="csr")

    variances, vectors = np.linalg.eigh(centring.T @ (centring.T @ gram).T)
    height = len(next(iter(columns.values())))
    floor = MIN_VARIANCE_RATIO * max(variances[-1], 1.0)
    kept = np.flatnonzero(variances > floor)[::-1][:MAX_COMPONENTS]
    if not len(kept):
        return np.zeros((size, 0))
    vectors = vectors[:, kept]
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(kept))])
    return centring @ vectors / np.sqrt(variances[kept].sum() / height)
