"""Putting a completion problem's objective together from its parts."""

from bigtrace.objectives.base import Objective
from bigtrace.objectives.biases import WithBiasPenalty
from bigtrace.objectives.completion import CompletionObjective, Variant
from bigtrace.objectives.features import WithFeatures
from bigtrace.objectives.holdout import Holdout
from bigtrace.objectives.maps import SideMap
from bigtrace.shards.base import Shards
from bigtrace.store import Store


def compose(
    data_term: Objective, long: SideMap, short: SideMap, bias_penalty: float | None
) -> Objective:
    """The data's term, seen through each side's features, plus the penalty on any biases."""
    objective, units = data_term, data_term.units
    if long.width or short.width:
        objective = WithFeatures(objective, long.relative, short.relative)
    if bias_penalty is not None:
        kappa = bias_penalty * (units.value / units.lam)
        objective = WithBiasPenalty(objective, kappa, long, short)
    return objective


def completion_objective(
    shards: Shards, store: Store, variant: Variant, holdout: Holdout | None = None
) -> Objective:
    """The squared loss with the variant's biases and weighting, and without features."""
    data_term = CompletionObjective(shards, store, variant, holdout)
    maps = SideMap.of(data_term.long_scale), SideMap.of(data_term.short_scale)
    return compose(data_term, *maps, variant.bias_penalty)
