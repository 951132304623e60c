"""Tuning several settings at once: probe each, and then follow the local model's proposals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bigtrace.fitting.problems.settings import DEFAULT_BIAS_PENALTY
from bigtrace.fitting.selection.local_model import Coordinate, LocalModel
from bigtrace.fitting.selection.search import Result
from bigtrace.fitting.selection.trials import VariantTrials
from bigtrace.objectives.completion import Variant

# A proposal is tried if it should save this fraction of the error. After one that did not save
# anything, the next must promise this many times more.
MIN_PREDICTED_GAIN, DISTRUST = 4e-4, 4.0
# A trial of this rank takes twice the time of one of rank 0, and so must promise twice as much.
DOUBLING_RANK = 16
MAX_PROPOSALS = 10
# Halving λ near its best value raises the rank, and so the time, about tenfold. It must
# save this fraction of the error for each component that there is already, and for the second
# number of further ones, since even a low rank may be just above the noise's edge.
RANK_PRICE, BASE_RANK = 1e-4, 32
# The longest step grows by this factor after a success, and shrinks by its square after a failure.
REACH_GROWTH = 1.5
# Predictions change fastest with the weighting near its two ends, up to about this distance.
WEIGHTING_MARGIN = 0.1


@dataclass(frozen=True, kw_only=True)
class Setting(Coordinate):
    """A field of Variant, or λ. `probe` is a move in the coordinate that `encode` gives.

    `changes_norm` says that it changes the trace norm of a given matrix. Its probe then moves λ
    too, and shows only what λ alone cannot do.
    """

    probe: float
    encode: Callable[[float], float] = math.log2
    decode: Callable[[float], float] = math.exp2
    digits: int = 2
    changes_norm: bool = False


def _encode_weighting(weighting: float) -> float:
    """A logit, from −1 to 1."""
    odds = (weighting + WEIGHTING_MARGIN) / (1 - weighting + WEIGHTING_MARGIN)
    return math.log(odds, 1 + 1 / WEIGHTING_MARGIN)


def _decode_weighting(x: float) -> float:
    share = 1 / (1 + (1 + 1 / WEIGHTING_MARGIN) ** -x)
    return abs(round(share * (1 + 2 * WEIGHTING_MARGIN) - WEIGHTING_MARGIN, 2))


# λ is probed upwards, where the rank is lower, and falls only a little at a time. The spreads are
# those of the best values on real ratings.
SETTINGS = {
    "lam": Setting(
        low=-math.inf, high=math.inf, spacing=1 / 12, down=0.4, up=0.7, probe=0.25, digits=3
    ),
    "bias_penalty": Setting(
        low=-30,
        high=30,
        spacing=0.5,
        down=1,
        up=1,
        probe=-1,
        usual=math.log2(DEFAULT_BIAS_PENALTY),
        spread=0.5,
    ),
    "weighting": Setting(
        low=-1,
        high=1,
        spacing=1 / 8,
        down=0.5,
        up=0.375,
        probe=-0.25,
        spread=0.6,
        encode=_encode_weighting,
        decode=_decode_weighting,
        changes_norm=True,
    ),
    "pattern": Setting(
        low=-4, high=1, spacing=0.25, down=1, up=0.75, probe=-0.5, changes_norm=True
    ),
    "feature_weight": Setting(
        low=-4, high=3, spacing=0.25, down=1, up=1, probe=0.5, changes_norm=True
    ),
    # The coordinate is the relief that a strong component gets, which is 0 without a second stage.
    # That stage nearly doubles the time of the last solve, so it must earn its place.
    "reweight": Setting(
        low=0,
        high=0.8,
        spacing=0.05,
        down=0.3,
        up=0.6,
        probe=0.4,
        min_gain=4e-3,
        encode=lambda beta: 1 - (1 + beta**2) ** -0.5,
        decode=lambda relief: math.sqrt(max((1 - relief) ** -2 - 1, 0)),
    ),
}


def tune(trials: VariantTrials, names: Sequence[str]) -> None:
    """Tune these settings from the best result on. "lam" must be the first, if it is one."""
    if not names:
        return
    # Each probe would also take a step towards the base's own optimum, so that is taken first.
    base, trials.anchor = trials.sharpen(trials.best)
    probes = [_probe(trials, base, name) for name in names]
    trials.anchor = None
    tried: list[Result] = []
    centre, reach = base, 1.0
    min_gain = MIN_PREDICTED_GAIN * (1 + base.rank / DOUBLING_RANK)
    while len(tried) < MAX_PROPOSALS:
        job = partial(_propose, trials, names, [base, *probes], tried, reach)
        proposal = trials.logged(job, prepare=False)
        variant, lam = _changed(centre, dict(zip(names, proposal["point"], strict=True)))
        known = (variant, lam) in [(result.variant, result.lam) for result in (base, *tried)]
        if known or centre.error * (1 - proposal["gain"]) >= (1 - min_gain) * trials.best.error:
            break
        trials.switch(variant)
        tried.append(trials.measure(lam, steps=1, fixed_rank="lam" not in names))
        if trials.order(tried[-1]) < trials.order(centre):
            centre, reach = tried[-1], reach * REACH_GROWTH
        else:
            reach, min_gain = reach / REACH_GROWTH**2, min_gain * DISTRUST
    if trials.first_lam is not None:
        move = _coordinates(names, trials.best) - _coordinates(names, base)
        trials.first_lam_factor *= 2 ** float(_lam_slopes(names, base, probes) @ move)
    trials.forget_predictions()


def _probe(trials: VariantTrials, base: Result, name: str) -> Result:
    """Move one setting a little from `base`, the other way if its range ends there.

    One step at the same rank shows the direction in which the predictions change.
    """
    setting, (x,) = SETTINGS[name], _coordinates([name], base)
    inside = setting.low <= x + setting.probe <= setting.high
    variant, lam = _changed(base, {name: x + (setting.probe if inside else -setting.probe)})
    if setting.changes_norm:
        lam = trials.equivalent_lam(base, variant)
    else:
        trials.switch(variant)
    fresh, result = not trials.replaying, trials.solve(lam, steps=1, fixed_rank=True)
    if name == "lam" and trials.first_lam is None:
        # A little above the best λ, the components are mostly signal, as a first stage's should be.
        trials.learn_from_latest(result, fresh)
    return result


def _propose(
    trials: VariantTrials,
    names: Sequence[str],
    probed: Sequence[Result],
    tried: Sequence[Result],
    reach: float,
) -> dict[str, Any]:
    """The local model's proposal, from the base and its probes and the proposals tried so far."""
    predictions = {result: trials.predictions(result) for result in (*probed, *tried)}
    held, at = trials.fitter.held_entries(), partial(_coordinates, names)
    root, (centre, *probes) = np.sqrt(held.weights), probed

    def change(result: Result) -> np.ndarray:
        return root * (predictions[result] - predictions[centre])

    moves = np.array([at(probe) - at(centre) for probe in probes])
    model = LocalModel(
        [SETTINGS[name] for name in names], moves, np.array(list(map(change, probes)))
    )
    for result in tried:
        model.update(at(result) - at(centre), change(result))
        centre = min(centre, result, key=trials.order)
    prices = -RANK_PRICE * (centre.rank + BASE_RANK) * _edge_slopes(names, probed[0], probes)
    residuals = root * (held.values - predictions[centre])
    point, gain = model.propose(at(centre), residuals, reach, prices)
    return {"point": point.tolist(), "gain": gain}


def _lam_slopes(names: Sequence[str], base: Result, probes: Sequence[Result]) -> np.ndarray:
    """How log₂ λ must follow each coordinate, for a fit to keep about the same components."""
    slopes = np.zeros(len(names))
    for k, (name, probe) in enumerate(zip(names, probes, strict=True)):
        if SETTINGS[name].changes_norm:
            move = _coordinates(names, probe) - _coordinates(names, base)
            slopes[k] = math.log2(probe.lam / base.lam) / move[k]
    return slopes


def _edge_slopes(names: Sequence[str], base: Result, probes: Sequence[Result]) -> np.ndarray:
    """How log₂ of λ over the noise's edge, which sets the rank, changes with each coordinate.

    A few features hardly move that edge. The weighting does, as its probe's λ shows.
    """
    own = np.array(names)
    return (own == "lam") - (own == "weighting") * _lam_slopes(names, base, probes)


def _coordinates(names: Sequence[str], result: Result) -> np.ndarray:
    values = vars(result.variant) | {"lam": result.lam}
    return np.array([SETTINGS[name].encode(values[name]) for name in names])


def _changed(result: Result, point: dict[str, float]) -> tuple[Variant, float]:
    """A result's variant and λ, with some of them moved to these coordinates."""
    values: dict[str, Any] = {
        name: float(f"{SETTINGS[name].decode(x):.{SETTINGS[name].digits}g}")
        for name, x in point.items()
    }
    lam = values.pop("lam", result.lam)
    return replace(result.variant, **values), lam
