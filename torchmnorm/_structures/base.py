"""What every form of a covariance matrix can do. See "Adding a structure" in the docs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader
from torchmnorm._methods import BoxMethod
from torchmnorm._numerics.masks import finite_part, guarded, nan_entries, with_nan
from torchmnorm._ops.box.moments import Slopes, row_slopes
from torchmnorm._ops.linalg.observed import log_censored, log_density
from torchmnorm._ops.linalg.products import apply_matrix
from torchmnorm._structures.packed import BoxRequest, Packable
from torchmnorm._structures.prefixes import Prefixes


class Observed(NamedTuple):
    """What each row's observed components say about that row."""

    distance: Tensor  # their squared Mahalanobis distance
    log_determinant: Tensor  # of their covariance; NaN in a bad row
    shift: Tensor  # of the others' mean, (..., size); any finite number where observed
    rest: Structure  # the others' covariance; the observed components stay, to be left unbounded


class Split(NamedTuple):
    """A covariance as root root' + diag(variances). A bad row has finite stand-ins for those."""

    root: Tensor
    variances: Tensor
    log_determinant: Tensor  # NaN in a bad row


class Structure(Packable):
    """A batch of covariance matrices, read and on the CPU.

    A form gives `AXES`, `size`, `dense` and `result`. The rest falls back on the dense form, and a
    subclass overrides what it can do better. Vectors are `(..., size)` in float32 or float64, and
    broadcast against the batch. A mean of None is zero. Results are in float64.
    """

    def result(self, reader: Reader) -> Any:
        """The covariance as the caller would pass it, in new memory."""
        return self.dense().result(reader)

    def check(self) -> None:
        """Raises now for an invalid matrix. Called only when validating."""
        self.dense().check()

    def check_regular(self, problem: str) -> None:
        """As `check`, and for a singular matrix too, of which the message says the `problem`."""
        self.dense().check_regular(problem)

    def plus(self, other: Structure) -> Structure | None:
        """The sum, or None if this form knows nothing better than to write both out."""
        return None

    def divided_by(self, sd: Tensor) -> Structure:
        """The covariance of X / sd, for a positive and finite sd."""
        return self.dense().divided_by(sd)

    def marginalize(self, keep: Sequence[int]) -> Structure:
        return self.dense().marginalize(keep)

    def condition(
        self, given: Sequence[int], rest: Sequence[int], deviation: Tensor
    ) -> tuple[Tensor, Structure]:
        """The shift of the mean of the `rest`, and their covariance, where the `given` components
        lie `deviation` from their means."""
        return self.dense().condition(given, rest, deviation)

    def density(self, x: Tensor, mean: Tensor | None, *, log: bool, name: str) -> Tensor:
        """`name` is what the caller knows x as."""
        return self.dense().density(x, mean, log=log, name=name)

    def observe(self, observed: Tensor, deviation: Tensor) -> Observed:
        """Conditions each row on its own `observed` components, which lie `deviation` from their
        means. `deviation` is 0 elsewhere."""
        return self.dense().observe(observed, deviation)

    def derived_entries(self) -> int:
        """About how many numbers `observe` and `contrasts` hold for each row."""
        return self.size**2

    def censored(self, vectors: Sequence[Tensor], request: BoxRequest) -> Tensor:
        """The log density of the observed components, plus the log probability of the others' box
        given them. `vectors` are the two of `observe`, then the limits and the mean."""

        def of_rows(form: Structure, observed: Tensor, deviation: Tensor, *box: Tensor) -> Tensor:
            seen, (lower, upper, mean) = form.observe(observed, deviation), box

            def of_rest(lower: Tensor, upper: Tensor, mean: Tensor) -> Tensor:
                return seen.rest.box(lower, upper, mean, request)[0]

            log_p = log_censored(of_rest, observed, lower, upper, mean + seen.shift)
            return log_density(seen.distance, seen.log_determinant, observed) + log_p

        return self.by_pieces(of_rows, vectors, self.derived_entries())

    def level_probabilities(
        self, lower: Tensor, upper: Tensor, mean: Tensor, edges: Tensor, method: BoxMethod
    ) -> Tensor:
        """See `LevelOperator`. `edges` is `(size, levels + 1)`."""
        return self.dense().level_probabilities(lower, upper, mean, edges, method)

    def sequential(self, vectors: Sequence[Tensor], request: BoxRequest) -> Tensor:
        """The terms `(..., size)` of `censored`: each component's, given the earlier ones."""
        observed, deviation, lower, upper, mean = vectors
        prefixes = Prefixes(self.batch, *vectors)
        seen = observed & prefixes.held, torch.where(prefixes.held, deviation, 0)
        totals = prefixes.call(
            self.censored, (*seen, *prefixes.limits(lower, upper), mean), request
        )
        return prefixes.terms(totals, torch.where(observed, 0, lower), upper)

    def causal(self, vectors: Sequence[Tensor], request: BoxRequest) -> Tensor:
        """The log probability that each component lies within a query's limits, given that the
        earlier ones lie within theirs. `vectors` are those, the mean, and the query's."""
        lower, upper, mean, query_lower, query_upper = vectors
        prefixes = Prefixes(self.batch, *vectors)
        lower, upper = prefixes.limits(lower, upper)

        def log_box(low: Tensor | float, high: Tensor | float) -> Tensor:
            limits = (
                torch.where(prefixes.is_last, low, lower),
                torch.where(prefixes.is_last, high, upper),
            )
            return prefixes.call(self.box, *limits, mean, request)[0].movedim(0, -1)

        return (log_box(query_lower, query_upper) - log_box(-math.inf, math.inf)).clamp(max=0)

    def times(self, vector: Tensor) -> Tensor:
        """The product with the matrix."""
        return self.dense().times(vector)

    #: A method from `Slopes` to the diagonal of S M S, or None: see _ops/box/moments.py.
    explained: Any = None
    #: Whether a simulated gradient follows the draws of the components, and is too noisy for that.
    is_pathwise: ClassVar[bool] = False

    def box_moments(
        self, lower: Tensor, upper: Tensor, mean: Tensor, request: BoxRequest, *, spread: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """log P; and within the box, the shift of the mean, which has every row, and with `spread`
        the variances."""
        # A bad row's higher derivatives would spoil those of the others.
        form = self.mapped(lambda x, _: guarded(nan_entries(x, self.checks), x.double(), 1))
        centre = finite_part(mean, self.checks)[0]
        if spread and self.explained is None:
            if (own := form.truncated_moments(lower, upper, centre)) is None:
                return self.dense().box_moments(lower, upper, mean, request, spread=True)
            return self.box(lower, upper, mean, request)[0], own[0] - centre, own[1]
        log_p, pull, slopes = row_slopes(
            lambda form, mu: form.box(lower, upper, mu, request)[0], form, centre, of_form=spread
        )
        if not self.checks.validate:
            log_p = self.box(lower, upper, mean, request._replace(warn=False))[0]
        shift = form.times(finite_part(pull, self.checks)[0])
        if not spread:
            return log_p, shift, shift
        slopes = {name: finite_part(x, self.checks)[0] for name, x in slopes.items()}
        return log_p, shift, form.variances() + form.explained(slopes) - shift.square()

    def posterior_draws(
        self, lower: Tensor, upper: Tensor, mean: Tensor, request: BoxRequest, count: int
    ) -> Tensor | None:
        """`(count, *mean.shape)` within the box, if this form knows better than exact draws."""
        return None

    def probed(self) -> Structure:
        """The same term, with any more tensors whose gradients `effects` needs."""
        return self

    def effects(self, pull: Tensor, slopes: Slopes) -> tuple[Tensor, Tensor]:
        """The first and second moments of a term's own variables, from a log-likelihood's gradients
        for the mean and for this term. Unless a form has others, those are its components."""
        return self.times(pull), self.variances() + self.explained(slopes)

    def independent_variances(self) -> Tensor | None:
        """The variances, unchecked, if this form's components are always independent."""
        return None

    def truncated_moments(
        self, lower: Tensor, upper: Tensor, mean: Tensor
    ) -> tuple[Tensor, ...] | None:
        """The means and the variances within a box, if this form has a way of its own."""
        return None

    def truncated_draws(
        self, vectors: Sequence[Tensor], count: int, batch: Sequence[int]
    ) -> Tensor | None:
        """Likewise, `(rows, count, size)` draws without gradients, for the limits and the mean."""
        return None

    def fused_loss(
        self,
        mean: Tensor,
        labels: Tensor,
        general: Callable[..., Tensor],
        rtol: float,
        *,
        average: bool,
    ) -> Tensor | None:
        """`general(self, mean, labels)`, the loss of 0/1 labels, if there is a quicker way."""
        return None

    def contrasts(self, ranking: Tensor, above: Tensor) -> Structure:
        """The covariance of X[j] - X[above[j]]. A contrast that is 0 may get any variance.

        `ranking` is `(..., r)`, padded with -1. `above` is `(..., size)`, or `(..., 1)` if all are
        the same. Each entry is ranked, or is j itself.
        """
        return self.dense().contrasts(ranking, above)

    def same_components(self) -> Tensor | None:
        """Whether X[i] = X[j], for each pair. None if that holds for i = j alone."""
        return self.dense().same_components()

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""
        return self.size

    def correlate(self, noise: Tensor) -> Tensor:
        """Draws with mean 0, from standard normal `noise` of shape `(..., noise_size)`."""
        return self.dense().correlate(noise)

    def times_root(self, linear: Tensor) -> Tensor:
        """A R, where R R' is the matrix and R has any number of columns. A is finite."""
        return self.dense().times_root(linear)

    def cholesky(self, purpose: str) -> Tensor:
        """The lower Cholesky factor. A singular matrix is a bad row, which has no `purpose`."""
        return self.dense().cholesky(purpose)

    def precision(self) -> Tensor:
        return self.dense().precision()

    def _density_root(self, purpose: str) -> Tensor:
        """`cholesky`, for what is as sensitive to a small eigenvalue as a density is."""
        return self.cholesky(purpose)

    def log_determinant(self, purpose: str) -> Tensor:
        return 2 * self._density_root(purpose).diagonal(0, -2, -1).log().sum(-1)

    def split(self, purpose: str) -> Split:
        root, bad = finite_part(self._density_root(purpose), self.checks)
        if bad is not None:
            identity = torch.eye(self.size, dtype=root.dtype, device=root.device)
            root = torch.where(bad.flatten(-2).any(-1)[..., None, None], identity, root)
        log_determinant = 2 * root.diagonal(0, -2, -1).log().sum(-1)
        log_determinant = with_nan(log_determinant, bad, axes=2, result_axes=0)
        return Split(root, root.new_zeros(self.size), log_determinant)

    def mean_deviance(self, other: Split, deviation: Tensor, purpose: str) -> Tensor:
        """log det sigma + E[x' sigma^-1 x], for x of mean `deviation` and the `other` matrix."""
        root, _, log_determinant = Structure.split(self, purpose)
        identity = torch.eye(self.size, dtype=root.dtype, device=root.device)
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        spread = (inverse @ other.root).square().sum((-2, -1))
        spread = spread + (inverse.square().sum(-2) * other.variances).sum(-1)
        return log_determinant + spread + apply_matrix(inverse, deviation).square().sum(-1)
