"""Rows of panel probits, with exact derivatives in the parameters that a fit would have.

The parameters are an intercept, a regression coefficient, and one number behind sigma.
"""

from dataclasses import dataclass

import numpy as np
import torch

import torchmnorm as tm

from . import oracle, serial

# A random intercept with autoregressive errors. The parameter is that of the first word.
SERIAL = ("intercept, chain", "chain, intercept")
FAMILIES = ("intercept", "loadings", "slope", "clusters", "autoregressive", "two factors", *SERIAL)
# Those whose oracle integrates over one dimension at a time.
ONE_DIMENSIONAL = ("intercept", "loadings", "clusters", "autoregressive")
_CLUSTER, _CHAIN_NOISE, _STEP = 5, 0.2, 1e-3


@dataclass
class Panel:
    """`rho` is a typical correlation. The third parameter is 0 at that value."""

    family: str
    rho: float
    design: np.ndarray
    weights: np.ndarray
    start: np.ndarray
    labels: np.ndarray

    def _loadings(self, theta):
        """The parameter is the log of an sd, or of half the loadings."""
        m = len(self.weights)
        sd, ones = (self.rho / (1 - self.rho)) ** 0.5, torch.ones(m, dtype=torch.float64)
        if self.family == "loadings":
            return (sd * torch.tensor(self.weights) * (theta * (torch.arange(m) % 2)).exp())[
                :, None
            ]
        if self.family == "two factors":
            first = torch.tensor(self.weights) * (theta * (torch.arange(m) % 2)).exp()
            return sd * torch.stack([0.8 * first, 0.6 * torch.arange(m).double().cos()], 1)
        if self.family == "slope":
            time = torch.linspace(-1, 1, m, dtype=torch.float64)
            return sd * torch.stack([ones, 0.5 * theta.exp() * time], 1)
        if self.family == "clusters":
            return sd * theta.exp() * torch.nn.functional.one_hot(torch.arange(m) // _CLUSTER)
        return (sd * theta.exp() * ones)[:, None]

    def _lag_one(self, theta):
        return torch.tanh(theta + np.arctanh(self.rho))

    def _serial(self, theta):
        """The loadings and the errors' autocorrelation."""
        of_sd, of_lag = (theta, 0 * theta) if self.family == SERIAL[0] else (0 * theta, theta)
        return self._loadings(of_sd)[:, 0], torch.tanh(of_lag + np.arctanh(serial.LAG_ONE))

    def sigma(self, theta):
        if self.family in SERIAL:
            return serial.sigma(*self._serial(theta))
        index = torch.arange(len(self.weights))
        eye = torch.eye(len(index), dtype=torch.float64)
        if self.family == "autoregressive":
            return self._lag_one(theta) ** (index[:, None] - index).abs() + _CHAIN_NOISE**2 * eye
        loadings = self._loadings(theta)
        return loadings @ loadings.T + eye

    def limits(self):
        return np.where(self.labels, 0, -np.inf), np.where(self.labels, np.inf, 0)

    def log_p(self, parameters, **options):
        mean = torch.tensor(self.design) @ parameters[:2]
        return tm.pmnorm(*self.limits(), mean, self.sigma(parameters[2]), log=True, **options)

    def _exact(self, parameters):
        """log P and its gradient in the two coefficients."""
        lower, upper = self.limits() - self.design @ parameters[:2]
        theta = torch.tensor(parameters[2])
        if self.family == "autoregressive":
            parts = [oracle.chain(lower, upper, self._lag_one(theta).item(), _CHAIN_NOISE)]
        elif self.family == "clusters":
            columns = self._loadings(theta).numpy().T
            blocks = [(lower[f > 0], upper[f > 0], f[f > 0, None]) for f in columns]
            parts = [oracle.factor(*block, np.ones(len(block[0]))) for block in blocks]
        else:
            loadings = self._loadings(theta).numpy()
            parts = [oracle.factor(lower, upper, loadings, np.ones(len(lower)), step=0.7)]
        pull = np.concatenate([-part["d_lower"] - part["d_upper"] for part in parts])
        return np.r_[sum(part["log_p"] for part in parts), pull @ self.design]

    def _filtered(self, parameters):
        mean = torch.tensor(self.design) @ parameters[:2]
        return serial.log_p(mean, self.labels, *self._serial(parameters[2]))

    def exact_derivatives(self):
        """The gradient and the Hessian, by central differences of the oracle, or by autograd."""
        if self.family in SERIAL:
            return self._differentiate(self._filtered)
        centre = self._exact(self.start)
        moves = _STEP * np.eye(3)
        up, down = (np.array([self._exact(self.start + s * h) for h in moves]) for s in (1, -1))
        slopes = (up - down) / (2 * _STEP)
        bend = (up[2, 0] - 2 * centre[0] + down[2, 0]) / _STEP**2
        return slopes[:, 0], np.c_[slopes[:, 1:], np.r_[slopes[2, 1:], bend]]

    def exact_derivatives_outside(self):
        """The same for log(1 - P), by the chain rule."""
        is_serial, (gradient, hessian) = self.family in SERIAL, self.exact_derivatives()
        log_p = (
            self._filtered(torch.tensor(self.start)) if is_serial else self._exact(self.start)[0]
        )
        odds = 1 / np.expm1(-float(log_p))
        return -odds * gradient, -odds * (hessian + (1 + odds) * np.outer(gradient, gradient))

    def derivatives(self, **options):
        """The library's gradient and Hessian."""
        return self._differentiate(lambda parameters: self.log_p(parameters, **options))

    def _differentiate(self, log_p):
        parameters = torch.tensor(self.start, requires_grad=True)
        (gradient,) = torch.autograd.grad(log_p(parameters), parameters, create_graph=True)
        rows = [torch.autograd.grad(entry, parameters, retain_graph=True)[0] for entry in gradient]
        return gradient.detach().numpy(), torch.stack(rows).numpy()


def panel(seed, family, m, rho):
    """Labels drawn from the model. With every third seed they are all the same."""
    g = np.random.default_rng([seed, m, FAMILIES.index(family)])
    unit = 1 if family == "autoregressive" else (1 - rho) ** -0.5
    design = unit * np.c_[np.ones(m), g.uniform(0.2, 1) * g.normal(size=m)]
    start = np.r_[g.normal(0, 0.4), g.normal(0, 0.4), 0]
    row = Panel(family, rho, design, g.uniform(0.5, 1.3, m), start, np.zeros(m, bool))
    if seed % 3:
        root = np.linalg.cholesky(row.sigma(torch.tensor(0.0)).numpy())
        row.labels = design @ start[:2] + root @ g.normal(size=m) > 0
    return row


def cdf(family, m, rho, limit):
    """A row whose components all lie below about `limit` sds."""
    row = panel(0, family, m, rho)
    row.start[0] = -limit
    return row


def hessian_error(found, exact):
    """The largest error of an entry (i, j), over sqrt(H[i, i] H[j, j]).

    A row's curvature in a variance can pass through 0, so a diagonal entry counts as at least 0.25.
    """
    scale = np.sqrt(np.maximum(abs(exact.diagonal()), 0.25))
    return (abs(found - exact) / np.maximum(np.outer(scale, scale), abs(exact))).max()


def gradient_error(found, exact):
    """The largest error of an entry, over that entry or 1."""
    return (abs(found - exact) / np.maximum(abs(exact), 1)).max()
