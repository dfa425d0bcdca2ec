"""The tuned numbers of the rule over the scale and of the quantiles."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Tolerance(NamedTuple):
    """By a row's number of bounded components, since the normal's accuracy goes by that too."""

    up_to_three: float
    up_to_five: float
    above: float

    def for_rows(self, bounded: Tensor, finest: float) -> Tensor:
        """`finest` caps every row's, for a method that is asked for more than its default."""
        table = torch.tensor(self, dtype=torch.float64, device=bounded.device).clamp(max=finest)
        return table[(bounded > 3).long() + (bounded > 5).long()]


# The relative error that the rule aims at: a tenth to a hundredth of the documented accuracy.
RULE = Tolerance(1e-9, 1e-6, 2e-5)
# How closely two rules must agree. The last is near the noise of the normal's own estimates.
AGREEMENT = Tolerance(2e-9, 2e-6, 3e-4)
# A quantile's residual, in normal scores. One more secant step follows, and gains several digits.
ROOT = Tolerance(1e-8, 1e-7, 3e-4)

# The steps in log S lengthen by a factor e over this share of the left tail's length, but over no
# less than SHORTEST_STRETCH, and are doubled STRETCH_DELAY such lengths into the tail. From a scan
# of 500 random pairs, with correlations up to 1 - 1e-7, for df from 0.5 to 10: at a share of 1/10
# the worst error began to grow.
STRETCH_SHARE = 1 / 9
SHORTEST_STRETCH = 0.3
STRETCH_DELAY = 1.5

# Chosen by hand. Taking an interval narrower than this, in units of its distance from the mean,
# as a difference of two scaled limits would lose more than three digits.
NARROW = 1e-3

# Bounds on the loops. A row that meets one gets a warning.
MAX_ROOT_STEPS = 200
MAX_EXTENSIONS = 14  # each may add twice the nodes of the last
MAX_BISECTIONS = 40
MAX_PANELS = 512

# Rows are taken in groups of about this many entries, which keeps a group's nodes in the cache.
GROUP_ENTRIES = 2**14
