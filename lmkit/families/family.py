"""A family: a distribution with a link."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import LmkitError, check_between, check_choice
from lmkit.families import distributions
from lmkit.families.distributions import Distribution, NegativeBinomial, Outcomes, Working
from lmkit.families.links import LINKS, Link

# Each family's distribution and default link. The negative binomial is Poisson until θ is known.
_FAMILIES: dict[str, tuple[Distribution, str]] = {
    "gaussian": (distributions.Gaussian(), "identity"),
    "binomial": (distributions.Binomial(), "logit"),
    "poisson": (distributions.Poisson(), "log"),
    "gamma": (distributions.Gamma(), "inverse"),
    "inverse_gaussian": (distributions.InverseGaussian(), "1/mu^2"),
    "quasibinomial": (distributions.Binomial(), "logit"),
    "quasipoisson": (distributions.Poisson(), "log"),
    "negative_binomial": (distributions.Poisson(), "log"),
    "tweedie": (distributions.Tweedie(1.0), "log"),
    "quasi": (distributions.Gaussian(), "identity"),
}
# The variances of R's quasi(), and the families that have them.
VARIANCES = {
    "constant": "gaussian",
    "mu(1-mu)": "binomial",
    "mu": "poisson",
    "mu^2": "gamma",
    "mu^3": "inverse_gaussian",
}
_R_SPELLINGS = {"Gamma": "gamma", "inverse.gaussian": "inverse_gaussian"}


@dataclass(frozen=True, eq=False)
class Family:
    """A distribution with a link. `free_dispersion` is whether φ is estimated, or else one.

    Only R's quasi() names its `variance`.
    """

    name: str
    distribution: Distribution
    link: Link
    free_dispersion: bool
    variance: str = ""

    @property
    def quasi(self) -> bool:
        """Whether there is only a variance function, and no likelihood in closed form."""
        return self.name.startswith("quasi") or self.name == "tweedie"

    @property
    def binomial(self) -> bool:
        """Whether the response is a share of trials."""
        return isinstance(self.distribution, distributions.Binomial)

    @property
    def canonical(self) -> bool:
        """Whether the link is the family's own, for which η is the natural parameter."""
        if self.name == "tweedie":
            return (self.distribution.power, self.link.name) in ((1, "log"), (2, "inverse"))
        usual = _FAMILIES[VARIANCES.get(self.variance, self.name)][1]
        return self.name != "negative_binomial" and self.link.name == usual

    @cached_property
    def means(self) -> tuple[float, float]:
        """The open interval of μ that both the distribution and the link allow."""
        lows, highs = zip(self.distribution.means, self.link.means)
        return max(lows), min(highs)

    @cached_property
    def predictors(self) -> tuple[float, float]:
        """The open interval of η that gives a valid mean."""
        if self.means == (-math.inf, math.inf):
            return self.means
        with np.errstate(divide="ignore"):
            low, high = sorted(self.link.link(np.array(self.means)).tolist())
        return low, high

    @property
    def bounded(self) -> bool:
        """Whether some finite η are invalid."""
        return self.predictors != (-math.inf, math.inf)

    @cached_property
    def reaches_boundary(self) -> bool:
        """Whether a maximum can lie at the edge of the valid η. It cannot for a canonical link."""
        with np.errstate(all="ignore"):
            edges = self.link.link(np.array(self.distribution.edges)).tolist()
        reached = any(math.isfinite(edge) and edge in self.predictors for edge in edges)
        return reached and not self.canonical

    @cached_property
    def can_separate(self) -> bool:
        """Whether the best η for some response is infinite."""
        edges = np.array(self.distribution.edges)
        with np.errstate(all="ignore"):
            return bool(self.escapes(edges[np.isfinite(edges)]).any())

    def outcomes(self, response: Array, weights: Array | None) -> Outcomes:
        """Read a response, where two columns are successes and failures."""
        if response.ndim == 1:
            return Outcomes(response, weights)
        trials = response.sum(axis=1)
        share = np.where(trials > 0, response[:, 0] / trials, 0.0)
        return Outcomes(share, trials if weights is None else weights * trials, trials)

    def working(self, outcomes: Outcomes, eta: Array) -> Working:
        """Each row's weighted deviance, information and score. An invalid η has NaN deviance."""
        working = self.distribution.working(outcomes.y, eta, self.link)
        if self.bounded:
            low, high = self.predictors
            working.deviance[(eta <= low) | (eta >= high)] = np.nan
        weights = outcomes.weights
        if weights is None:
            return working
        if weights.all():
            return Working(*(weights * part for part in working))
        return Working(*(np.where(weights > 0, weights * part, 0.0) for part in working))

    def curvature(self, outcomes: Outcomes, eta: Array) -> Array:
        """Each row's observed information about η: minus the derivative of (y - μ)μ'/V."""
        _, information, score = self.working(outcomes, eta)
        growth = self.link.bend(eta) - self.distribution.variance_growth(eta, self.link)
        return information - np.where(score != 0, score * growth, 0.0)

    def pearson(self, outcomes: Outcomes, eta: Array) -> Array:
        """Pearson residuals."""
        difference = self.distribution.difference(outcomes.y, eta, self.link)
        scaled = difference * np.sqrt(outcomes.prior / self.distribution.variance(eta, self.link))
        return np.where((difference == 0) | (outcomes.prior == 0), 0.0, scaled)

    def escapes(self, y: Array) -> Array:
        """For each row, +1 or -1 if its fit only improves as η runs to that infinity, else 0."""
        best = self.link.link(np.clip(y, *self.means))
        return np.where(np.isinf(best), np.sign(best), 0.0)


def quasi_with(variance: str) -> str:
    """The name by which options and saved files know the quasi family of a variance."""
    return f'quasi(variance = "{variance}")'


def family_called(
    name: str, link: str | None = None, theta: float | None = None, power: float | None = None
) -> Family:
    """Look a family up by the names that the user gave."""
    name = _R_SPELLINGS.get(name, name) if isinstance(name, str) else name
    variance = "constant" if name == "quasi" else ""
    variance = next((each for each in VARIANCES if name == quasi_with(each)), variance)
    check_choice("family", name := "quasi" if variance else name, _FAMILIES)
    distribution, default = _FAMILIES[VARIANCES.get(variance, name)][0], _FAMILIES[name][1]
    check_choice("link", default if link is None else link, LINKS)
    if theta is not None:
        if name != "negative_binomial":
            raise LmkitError(f'⟦theta⟧ belongs to ⟦family="negative_binomial"⟧, not to {name!r}.')
        check_between("theta", theta, 0, math.inf)
        distribution = NegativeBinomial(float(theta))
    if name == "tweedie":
        if isinstance(power, bool) or not isinstance(power, Real) or not 1 <= float(power) <= 2:
            raise LmkitError(
                f"The tweedie family needs a ⟦power⟧ from 1 to 2, not {power!r}. The variance is "
                "the mean to that power: for claims with exact zeros, try ⟦power=1.5⟧."
            )
        distribution = distributions.Tweedie(float(power))
    elif power is not None:
        raise LmkitError(f'⟦power⟧ belongs to ⟦family="tweedie"⟧, not to {name!r}.')
    # R estimates the dispersion of a negative binomial whose θ is given.
    free = distribution.scaled or name.startswith("quasi") or theta is not None
    return Family(name, distribution, LINKS[link or default], free, variance)
