"""Second derivatives that cannot be given to 2%, and the warnings for them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchmnorm._methods import EP
from torchmnorm._ops.box.arguments import ERROR, RULE
from torchmnorm._runtime.checks import warn_of_rows
from torchmnorm._runtime.report import Rule, warn_caller

if TYPE_CHECKING:
    from torchmnorm._ops.box.probability import BoxProbability

# The closed form's next derivatives are differences of terms that are |log P| times larger, and
# carry the round-off of log P. Near a singular matrix they were measured to be off by a few percent
# here, as were differences of gradients along sigma.
DEEPEST = -1e6
_TOO_DEEP = (
    "log P is below -1e6 in row {row}, where higher derivatives, and second ones in sigma, may be "
    "far off. Its gradient is right, so take first-order steps until the box is nearer"
)
# On the rows of oracles/panels.py, EP's curvature began to miss 2% at a bound on log P of these
# times sqrt(m): in a parameter of sigma, and in the mean. Without the correction for pairs, the
# curvature in sigma lacks terms that are large beside their value.
_ALLOWED = {True: (1e-3, 3.5e-3), False: (1e-5, 2e-3)}
# A Hessian is a sum over rows, so their mean counts. One row counts alone at this multiple.
_FAR_OFF = 10
_EP_IS_OFF = (
    "EP's second derivatives, and standard errors from them, may be off by more than 2% at these "
    "correlations. Take them with method='auto'"
)


def warn_of_depth(log_p: Tensor) -> None:
    warn_of_rows((log_p < DEEPEST) & (log_p > -math.inf), _TOO_DEEP)


def warn_of_propagation(box: BoxProbability, weight: Tensor, moves_sigma: Tensor) -> None:
    """A named `EP` gives the derivatives of its approximation, which magnify its error."""
    method = box.decoded_method()
    if not isinstance(method, EP):
        return
    quiet = box.changed({"log": True, "error": True, "warn": False, "validate": False})
    log_p, columns = quiet.call()
    approximate = (columns[:, RULE] == Rule.PROPAGATION) & log_p.isfinite()
    allowed = torch.where(moves_sigma, *_ALLOWED[method.pairs]) * math.sqrt(box.sigma.shape[1])
    excess = torch.where(approximate, columns[:, ERROR] / allowed, 0)
    share = (weight if box.log else weight * log_p.exp()).abs().nan_to_num()
    if (share * excess).nansum() > share.sum() or excess.max() > _FAR_OFF:
        warn_caller(_EP_IS_OFF)
