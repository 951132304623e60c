"""Made-up fitted objects, so that the report and the service are tested without the solver."""

import html
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from bigtrace.certificate import Certificate, Step, Trial
from bigtrace.ids import IdMap
from bigtrace.model import Model, PathWriter
from bigtrace.model.reportable import Reportable

PROOF = Certificate("optimal", 8.0, 4, 1234.5, 0.002, 1.6e-6, 8.00001, 1e-5, 9, 0.42, 10, 60, 90)
HISTORY = [
    Step(0, 0.0, 32.0, 0, 2900.0, 0.9, 64.0),
    Step(1, 0.1, 32.0, 1, 2500.0),
    Step(2, 0.1, 16.0, 1, 2100.0, 0.4, 27.0),
    Step(3, 0.2, 16.0, 2, 1800.0),
    Step(4, 0.2, 8.0, 2, 1500.0, 0.1, 13.0),
    Step(5, 0.3, 8.0, 5, 1290.0),
    Step(6, 0.3, 8.0, 5, 1240.0, 3e-3, 8.1),
    Step(7, 0.3, 8.0, 4, 1235.0),
    Step(8, 0.4, 8.0, 4, 1234.6, 4e-5, 8.001),
    Step(9, 0.4, 8.0, 4, 1234.5, 1.6e-6, 7.9999),
]
TRIALS = [
    Trial(
        lam,
        rank + int(2 * alpha),
        1e-3 / lam,
        error - alpha / 50,
        True,
        alpha,
        (lam, alpha) == (8, 1),
    )
    for alpha in (0.0, 0.5, 1.0)
    for lam, rank, error in [(32, 0, 1.02), (16, 1, 0.95), (8, 2, 0.91), (4, 11, 0.93)]
]
AWKWARD_IDS = [
    "<script>document.title='run'</script>",
    '"><img src=x onerror=alert(1)>',
    "a/b?c=d&e#f",
    "千と千尋の神隠し",
    "فيلم",
    "007",
    "7",
    "</table></style>%00",
    "long" * 200,
]


def make_model(row_ids=range(1, 31), col_ids=range(1, 21), *, rank=4, seed=0, **changes):
    rng = np.random.default_rng(seed)
    shape = len(row_ids), len(col_ids)
    observed = rng.random(shape) < np.linspace(0.6, 0.1, shape[1])
    chunk = SimpleNamespace(
        indices=observed.nonzero()[1], values=rng.uniform(1, 5, observed.sum()), weights=None
    )
    entries = SimpleNamespace(
        transposed=False,
        indptr=np.append(0, observed.sum(axis=1).cumsum()),
        short_order=np.arange(shape[1]),
        chunk_length=observed.size,
        chunk=lambda k: chunk,
    )
    arguments = {
        "U": np.linalg.qr(rng.standard_normal((shape[0], rank)))[0],
        "s": 40 / np.arange(1, rank + 1),
        "V": np.linalg.qr(rng.standard_normal((shape[1], rank)))[0],
        "row_map": IdMap(list(row_ids)),
        "col_map": IdMap(list(col_ids)),
        "certificate": replace(PROOF, rank=rank),
        "history": HISTORY,
        "row_counts": observed.sum(axis=1),
        "col_counts": observed.sum(axis=0),
        "value_range": (1, 5),
        "data_mean": 3.0,
        "mean": 3.0,
        "row_bias": rng.normal(0, 0.3, shape[0]),
        "col_bias": rng.normal(0, 0.3, shape[1]),
        "bias_penalty": 5.0,
        "seen": entries,
    }
    return Model(**arguments | changes)


def unseen_entries(model):
    """Random stars for up to five pairs of each row that the model was not trained on."""
    pairs = model.recommend(model.row_ids, 5).select(["row", "col"])
    return pairs.append_column("value", [np.random.default_rng(0).integers(1, 6, len(pairs))])


class Regression(Reportable):
    """All that the report may ask of a regression."""

    certificate, history, trials = PROOF, HISTORY, ()
    s, rank, lam, shape = np.array([4.0, 3.0, 2.0, 1.0]), 4, PROOF.lam, (106, 18)


def start_path(folder, errors=(1.0, 0.9, 0.95)):
    """A writer with a point for each validation error. Point k has rank k + 1."""
    writer = PathWriter(folder)
    for k, error in enumerate(errors):
        proof = replace(PROOF, lam=32 / 2**k, rank=k + 1)
        writer.add(make_model(rank=k + 1, certificate=proof), error)
    return writer


def plots(page):
    return re.findall("<figure><h3>(.*?)</h3>", page)


def verdict(page, part=""):
    """The words of the summary, or of its part "quality" or "certificate"."""
    sections = re.findall(f'<section class="verdict {part}.*?</section>', page)
    return html.unescape(re.sub("<.*?>", "", "".join(sections)))
