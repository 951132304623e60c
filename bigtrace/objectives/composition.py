"""Putting a completion problem's objective together from its parts."""

from bigtrace.objectives.base import Objective
from bigtrace.objectives.biases import WithBiasPenalty
from bigtrace.objectives.features import WithFeatures
from bigtrace.objectives.maps import SideMap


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
