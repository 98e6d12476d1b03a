"""Links, deviances, scores and likelihoods against mpmath, far in the tails."""

import mpmath as mp
import numpy as np
import pytest

from lmkit.families.distributions import Outcomes
from lmkit.families.family import family_called
from lmkit.families.links import LINKS

MEANS = {
    "logit": lambda eta: 1 / (1 + mp.exp(-eta)),
    "probit": mp.ncdf,
    "cauchit": lambda eta: 0.5 + mp.atan(eta) / mp.pi,
    "cloglog": lambda eta: -mp.expm1(-mp.exp(eta)),
    "log": mp.exp,
    "identity": lambda eta: eta,
    "sqrt": lambda eta: eta**2,
    "inverse": lambda eta: 1 / eta,
    "1/mu^2": lambda eta: 1 / mp.sqrt(eta),
}
SHARES = {
    "logit": [-800, -40, -1e-3, 3, 40, 800],
    "probit": [-40, -9, 0.3, 9, 40],
    "cauchit": [-1e15, -1e6, 0.3, 1e6, 1e15],
    "cloglog": [-800, -40, -0.3, 1, 3.7, 6.5],
    "log": [-800, -40, -0.5, -1e-14],
    "identity": [1e-100, 0.4, 1 - 1e-14],
}
POSITIVE = {"log": [-200, -30, 0.3, 30, 200]} | {
    name: [1e-30, 0.7, 1e30] for name in ("identity", "sqrt", "inverse", "1/mu^2")
}


@pytest.fixture(autouse=True)
def _many_digits():
    with mp.workdps(450), np.errstate(all="ignore"):
        yield


def xlogy(x, y):
    return x * mp.log(y) if x else 0


def kernel(name, theta, y, mean):
    """The part of the log-likelihood that depends on the mean, and the variance."""
    if name == "binomial":
        return xlogy(y, mean) + xlogy(1 - y, 1 - mean), mean * (1 - mean)
    if name == "poisson":
        return xlogy(y, mean) - mean, mean
    if name == "negative_binomial":
        return xlogy(y, mean) - (y + theta) * mp.log(mean + theta), mean + mean**2 / theta
    if name == "gamma":
        return -y / mean - mp.log(mean), mean**2
    if name == "inverse_gaussian":
        return 1 / mean - y / (2 * mean**2), mean**3
    return -((y - mean) ** 2) / 2, 1


def derivative(function, at, order=1):
    return mp.diff(function, at, order, h=abs(at) * mp.mpf(10) ** -30)


def close(actual, expected, tol=1e-11):
    assert np.ravel(actual)[0] == pytest.approx(float(expected), rel=tol, abs=1e-300)


@pytest.mark.parametrize("name", LINKS)
def test_link(name):
    link, mean = LINKS[name], MEANS[name]
    for eta in (SHARES | POSITIVE)[name]:
        at, exact = np.array([eta], float), mp.mpf(eta)
        slope = derivative(mean, exact)
        close(link.inverse(at), mean(exact))
        close(link.slope(at), slope)
        close(link.bend(at), derivative(mean, exact, 2) / slope)
        if float(mean(exact)) > 1e-300 and (link.means[1] > 1 or mean(exact) < 0.99):
            close(link.link(link.inverse(at)), eta)


@pytest.mark.parametrize(
    ("name", "theta", "responses", "links"),
    [
        ("binomial", None, [0, 1, 0.25], SHARES),
        ("poisson", None, [0, 3, 1e12], POSITIVE),
        ("negative_binomial", 0.01, [0, 3, 1e12], POSITIVE),
        ("negative_binomial", 1e9, [0, 3, 1e12], POSITIVE),
        ("gamma", None, [1e-20, 3, 1e20], POSITIVE),
        ("inverse_gaussian", None, [1e-20, 3, 1e20], POSITIVE),
        ("gaussian", None, [-2, 3], POSITIVE),
    ],
)
def test_deviance_score_and_information(name, theta, responses, links):
    for link, etas in links.items():
        family = family_called(name, link, theta)
        for eta, y in ((mp.mpf(eta), mp.mpf(y)) for eta in etas for y in responses):
            mean, slope = MEANS[link](eta), derivative(MEANS[link], eta)
            fitted, variance = kernel(name, theta, y, mean)
            outcomes, at = Outcomes(np.array([float(y)]), None), np.array([float(eta)])
            working = family.working(outcomes, at)
            close(working.deviance, 2 * (kernel(name, theta, y, y)[0] - fitted))
            close(working.score, (y - mean) * slope / variance)
            close(working.information, slope**2 / variance)
            if abs(eta) < 700 and 1e-140 < variance < 1e140:
                close(family.pearson(outcomes, at), (y - mean) / mp.sqrt(variance))


@pytest.mark.parametrize(
    "name",
    ["binomial", "poisson", "negative_binomial", "gamma", "inverse_gaussian", "gaussian"],
)
def test_observed_information(name):
    theta, y = 2 if name == "negative_binomial" else None, mp.mpf(0.25)
    for link in SHARES if name == "binomial" else POSITIVE:
        eta = -0.4 if link == "log" else 0.4
        expected = derivative(lambda e, k=link: kernel(name, theta, y, MEANS[k](e))[0], eta, 2)
        outcomes = Outcomes(np.array([0.25]), np.array([3.0]))
        close(family_called(name, link, theta).curvature(outcomes, np.array([eta])), -3 * expected)


def loglik(name, y, eta, dispersion=1.0, theta=None, trials=None):
    family = family_called(name, "logit" if trials else "log", theta)
    outcomes = Outcomes(np.array([float(y)]), np.array([float(trials)]) if trials else None)
    return family.distribution.loglik(outcomes, np.array([float(eta)]), family.link, dispersion)


@pytest.mark.parametrize(
    ("y", "eta"), [(0, -40), (3, -800), (301, 5.7), (485_165_195, 20), (2, 90)]
)
def test_likelihood_of_counts(y, eta):
    mean = mp.exp(eta)
    close(loglik("poisson", y, eta), y * mp.mpf(eta) - mean - mp.loggamma(y + 1))
    for theta in map(mp.mpf, (0.01, 5, 1e10)):
        ways = mp.loggamma(y + theta) - mp.loggamma(theta) - mp.loggamma(y + 1)
        rest = theta * mp.log(theta / (theta + mean)) + y * mp.log(mean / (theta + mean))
        close(loglik("negative_binomial", y, eta, theta=float(theta)), ways + rest)


@pytest.mark.parametrize(
    ("wins", "trials", "eta"), [(1, 1, 40), (1, 1, -800), (3, 8, 50), (2**29, 2**30, 1e-5)]
)
def test_likelihood_of_trials(wins, trials, eta):
    ways = mp.loggamma(trials + 1) - mp.loggamma(wins + 1) - mp.loggamma(trials - wins + 1)
    expected = ways + trials * kernel("binomial", 0, mp.mpf(wins) / trials, MEANS["logit"](eta))[0]
    close(loglik("binomial", wins / trials, eta, trials=trials), expected)


@pytest.mark.parametrize("dispersion", [1e-12, 1e-3, 50])
@pytest.mark.parametrize(("y", "eta"), [(1, 1e-6), (1e-30, 2), (1e30, -5)])
def test_likelihood_of_sizes(y, eta, dispersion):
    y, mean, shape = mp.mpf(y), mp.exp(eta), 1 / mp.mpf(dispersion)
    gamma = shape * (mp.log(shape * y / mean) - y / mean) - mp.log(y) - mp.loggamma(shape)
    wald = (mp.log(shape / (2 * mp.pi * y**3)) - shape * (y / mean - 1) ** 2 / y) / 2
    close(loglik("gamma", y, eta, dispersion), gamma, 1e-10)
    close(loglik("inverse_gaussian", y, eta, dispersion), wald, 1e-10)
