"""The arithmetic of blends and calibrations, on plain arrays: a grid's pixels and a site's hours are alike to it.

Members are adjusted one by one (Van Schaeybroeck and Vannitsem 2015), so each keeps its own cloud pattern::

    member = offset + nowcast * mean_1 + nwp * mean_2 + (stretch + added / deviation) * anomaly
    anomaly = sqrt(1 - share) * anomaly_1 + sqrt(share) * anomaly_2

The roots keep the variance of two independent parents, of which a plain average would lose half.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_DEVIATION = 1e-3  # Of the index. Members closer than this differ by rounding, which is not worth stretching.


class Terms(NamedTuple):
    """One lead time's coefficients, in units of the clear-sky index. The defaults return the first parent."""

    offset: float = 0.0
    first: float = 1.0  # Weight of the first parent's mean: the nowcast, or the one ensemble that is calibrated.
    second: float = 0.0  # Weight of the second parent's mean, the NWP.
    share: float = 0.0  # The second parent's share of the variance.
    stretch: float = 1.0  # Factor on each member's distance from the mean.
    added: float = 0.0  # Standard deviation added whatever the parents' spread.
    ceiling: float = 1.2  # No member is lifted above this, though a parent's own may be.


def weighted(nwp: float) -> Terms:
    """A blend that gives the NWP this weight and corrects nothing."""
    return Terms(first=1 - nwp, second=nwp, share=nwp)


def combine(
    first: Tensor, second: Tensor, terms: Terms, blind: Tensor | None = None, alone: Terms | None = None
) -> Tensor:
    """Members ``(member, ...)`` from two parents of that shape, as many as the larger has.

    Where ``blind``, shaped like one member, rises from 0 to 1, the terms turn into ``alone``.
    """
    values = [first.new_tensor(term) for term in terms]
    if blind is not None and alone is not None:
        values = [own + (other - own) * blind for own, other in zip(values, alone, strict=True)]
    offset, first_weight, second_weight, share, stretch, added, ceiling = values
    mean = offset + first_weight * first.mean(0) + second_weight * second.mean(0)
    anomaly = anomalies(first, second, share)
    members = torch.addcmul(mean, anomaly, stretch + added / deviation(anomaly))
    highest = torch.lerp(first.amax(0), second.amax(0), share).maximum(ceiling)
    return members.clamp_(min=0).minimum(highest)


def anomalies(first: Tensor, second: Tensor, share: Tensor) -> Tensor:
    """Each member's distance from the mean. A parent with one member leaves all the spread to the other."""
    if min(len(first), len(second)) == 1:
        larger = max(first, second, key=len)
        return larger - larger.mean(0)
    size = max(len(first), len(second))
    own, other = (_centred(parent, size) for parent in (first, second))
    return own.mul_((1 - share).clamp(min=0).sqrt()).addcmul_(other, share.clamp(min=0).sqrt())


def deviation(anomaly: Tensor) -> Tensor:
    return anomaly.square().mean(0).sqrt_().clamp_(min=_LEAST_DEVIATION)


def _centred(members: Tensor, size: int) -> Tensor:
    if len(members) < size:
        members = members[torch.arange(size, device=members.device) % len(members)]
    return members - members.mean(0)
