"""The models that go through the shared property tests, each with a law that is not ours."""

from dataclasses import dataclass, field

import jax.scipy.special
import numpy as np
from scipy import special, stats
from scipy.special import expit

from zijax import core
from zijax.problem.specifying import specify

COUNTS = np.arange(400.0)
TRIALS = 9.0
SERIES = [1, 3, 0, 2, 0.5, 0.1]


class Normalised:
    """The law proportional to exp(log_term(k)), summed by brute force."""

    def __init__(self, log_term):
        self.log_term = log_term

    def pmf(self, y):
        return np.exp(self.log_term(y) - special.logsumexp(self.log_term(COUNTS)))


def cmp(main, dispersion):
    return Normalised(lambda k: k * main - np.exp(dispersion) * special.gammaln(k + 1))


def cmp_mean(main, dispersion):
    from scipy.optimize import brentq

    def excess(log_rate):
        return cmp(log_rate, dispersion).pmf(COUNTS) @ COUNTS - np.exp(main)

    return cmp(brentq(excess, -20, 20, xtol=1e-15), dispersion)


def genpoisson(main, dispersion):
    theta, alpha = np.exp(main - dispersion), 1 - np.exp(-dispersion)

    def log_term(k):
        rate = np.maximum(theta + alpha * k, 1e-300)
        value = np.log(theta) + (k - 1) * np.log(rate) - rate - special.gammaln(k + 1)
        return np.where(rate > 1e-300, value, -np.inf)

    return Normalised(log_term)


class Tweedie:
    def __init__(self, main, dispersion, power):
        p, claims = 1.001 + 0.998 * expit(power), COUNTS[1:80, None]
        rate, shape = np.exp((2 - p) * main - dispersion) / (2 - p), (2 - p) / (p - 1)
        self.none, self.weights = np.exp(-rate), stats.poisson.pmf(claims, rate)
        self.amounts = stats.gamma(claims * shape, scale=np.exp(main) / (rate * shape))

    def pdf(self, y):
        return np.where(
            y == 0, self.none, np.sum(self.weights * self.amounts.pdf(y + (y == 0)), axis=0)
        )

    def cdf(self, y):
        return (y >= 0) * self.none + np.sum(self.weights * self.amounts.cdf(y), axis=0)


class Logistic(core.Family):
    """A continuous family that gives nothing but its density."""

    parts = ("main", "dispersion")
    support = core.Support(-np.inf, discrete=False)

    def log_density(self, y, eta):
        z = (y - eta["main"]) * jax.numpy.exp(-eta["dispersion"])
        return jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z) - eta["dispersion"]


OBJECTS = {
    "listed": core.PowerSeries(SERIES),
    "logseries": core.PowerSeries(log_coefficient=lambda y: -jax.numpy.log(y), lower=1, radius=1),
    "tweedie1.5": core.Tweedie(power=1.5),
    "logistic": Logistic(),
}
FAMILIES = {
    "poisson": lambda m: stats.poisson(np.exp(m)),
    "negbin": lambda m, d: stats.nbinom(np.exp(d), expit(d - m)),
    "geometric": lambda m: stats.geom(expit(-m), loc=-1),
    "negbin1": lambda m, d: stats.nbinom(np.exp(m - d), expit(-d)),
    "genpoisson": genpoisson,
    "cmp": cmp,
    "cmp_mean": cmp_mean,
    "binomial": lambda m: stats.binom(TRIALS, expit(m)),
    "betabinomial": lambda m, d: stats.betabinom(
        TRIALS, np.exp(d) * expit(m), np.exp(d) * expit(-m)
    ),
    "listed": lambda m: Normalised(
        lambda k: special.xlogy(1, np.r_[SERIES, [0] * 400][np.int_(k)]) + k * m
    ),
    "logseries": lambda m: stats.logser(expit(m)),
    "gaussian": lambda m, d: stats.norm(m, np.exp(d)),
    "lognormal": lambda m, d: stats.lognorm(np.exp(d), scale=np.exp(m)),
    "gamma": lambda m, d: stats.gamma(np.exp(d), scale=np.exp(m - d)),
    "inverse_gaussian": lambda m, d: stats.invgauss(np.exp(m + d), scale=np.exp(-d)),
    "beta": lambda m, d: stats.beta(np.exp(d) * expit(m), np.exp(d) * expit(-m)),
    "tweedie": Tweedie,
    "tweedie1.5": lambda m, d: Tweedie(m, d, 0),
    "logistic": lambda m, d: stats.logistic(m, np.exp(d)),
}
PROBABILITIES = {
    "logit": expit,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "loglog": stats.gumbel_r.cdf,
    "cauchit": stats.cauchy.cdf,
    "log": np.exp,
}


@dataclass(frozen=True)
class Law:
    family: str
    inflate: tuple = ()
    hurdle: tuple = ()
    truncate: tuple = ()
    link: str = "logit"
    form: str = "mixture"
    eta: dict = field(default_factory=dict)

    def __str__(self):
        roles = [f"{k}{v}" for k in ("inflate", "hurdle", "truncate") if (v := getattr(self, k))]
        others = [word for word in (self.link, self.form) if word not in ("logit", "mixture")]
        return "-".join([self.family, *roles, *others]).replace(" ", "")

    @property
    def arguments(self):
        return {
            "family": OBJECTS.get(self.family, self.family),
            "inflate": dict.fromkeys(self.inflate, "~ 1") or None,
            "hurdle": dict.fromkeys(self.hurdle, "~ 1") or None,
            "truncate": self.truncate or None,
            "zero_link": self.link,
            "form": self.form,
        }

    @property
    def model(self):
        return specify("y ~ 1", **self.arguments).model

    @property
    def predictors(self):
        usual = {"main": 1.1, "dispersion": 0.6, "zero": -0.8, "power": -0.4} | self.eta
        return {part: usual.get(part, -1.5) for part in self.model.parts}

    @property
    def known(self):
        return {"trials": TRIALS} if self.model.has_trials else {}

    @property
    def response(self):
        return f"cbind(y, {TRIALS} - y)" if self.known else "y"

    def _pieces(self, eta):
        """The weight of each inflated value, the family, and its masses at the special values."""
        added = self.inflate + self.hurdle
        linear = [eta["zero" if k == 0 else f"at_{k}"] for k in added]
        if self.form == "modified":
            shares = [1 - np.exp(-linear[0])]
        elif len(added) == 1:
            shares = [PROBABILITIES[self.link](linear[0])]
        else:
            shares = [np.exp(x) / (1 + sum(map(np.exp, linear))) for x in linear]
        main, others = eta["main"], [eta[part] for part in ("dispersion", "power") if part in eta]
        if self.form == "marginal":
            main = (
                main
                - np.log(1 - shares[0])
                - (self.family == "lognormal") * np.exp(2 * sum(others)) / 2
            )
        plain = FAMILIES[self.family](main, *others)

        def mass(k):
            return plain.pmf(k) if hasattr(plain, "pmf") else getattr(plain, "none", 0) * (k == 0)

        removed = {k: mass(k) for k in self.hurdle + self.truncate}
        factor = (1 - sum(shares)) / (1 - sum(removed.values()))
        atoms = {
            k: share + (k not in removed) * factor * mass(k)
            for k, share in zip(added, shares, strict=True)
        }
        return plain, factor, dict.fromkeys(removed, 0) | atoms, mass

    def pmf(self, y, eta):
        """The probability where there is one, and elsewhere the density."""
        plain, factor, atoms, _ = self._pieces(eta)
        values = factor * (plain.pmf(y) if hasattr(plain, "pmf") else plain.pdf(y))
        for k, mass in atoms.items():
            values = np.where(y == k, mass, values)
        return values

    def cdf(self, y, eta):
        plain, factor, atoms, mass = self._pieces(eta)
        if hasattr(plain, "pmf"):
            return self.pmf(COUNTS, eta).cumsum()[y.astype(int)]
        return factor * plain.cdf(y) + sum(
            (y >= k) * (p - factor * mass(k)) for k, p in atoms.items()
        )

    @property
    def grid(self):
        """Points and weights that integrate over the support."""
        support = self.model.support
        if support.discrete:
            return COUNTS, np.ones(400)
        t = np.arange(-60, 60, 0.02) + 0.007
        if support.upper == 1:
            points, slopes = expit(t[t < 30]), (expit(t) * expit(-t))[t < 30]
        else:
            points, slopes = (np.exp(t[t < 12]),) * 2 if support.lower == 0 else (t, 1 + 0 * t)
        return np.r_[support.added, points], np.r_[np.ones(len(support.added)), 0.02 * slopes]


LAWS = [
    *(Law(family) for family in ("poisson", "negbin", "geometric", "logseries")),
    *(
        Law(family, inflate=(0,))
        for family in ("poisson", "negbin", "negbin1", "genpoisson", "listed")
    ),
    *(Law(family, hurdle=(0,)) for family in ("poisson", "negbin")),
    *(Law("poisson", inflate=(0,), link=link) for link in list(PROBABILITIES)[1:]),
    Law("negbin", inflate=(0, 6)),
    Law("poisson", truncate=(0,), eta={"main": -1.0}),
    Law("negbin", truncate=(0, 1)),
    Law("poisson", hurdle=(0, 1), inflate=(4,)),
    Law("geometric", truncate=(0,), hurdle=(3,), link="probit"),
    Law("genpoisson", hurdle=(0,), eta={"main": 0.7, "dispersion": -0.4}),
    Law("cmp", inflate=(0, 2), eta={"main": 2.5}),
    Law("cmp", truncate=(0,), eta={"main": 0.0, "dispersion": -1.2}),
    Law("cmp_mean", inflate=(0,), eta={"dispersion": -0.8}),
    Law("binomial", inflate=(0, 9), eta={"main": -0.4}),
    Law("binomial", hurdle=(0,), eta={"main": -2.0}),
    Law("betabinomial", inflate=(0,), eta={"main": 0.2, "dispersion": 1.5}),
    Law("gaussian", inflate=(0,)),
    Law("logistic", inflate=(0,), eta={"dispersion": 0.1}),
    Law("lognormal", hurdle=(0,), eta={"dispersion": -0.4}),
    Law("gamma", inflate=(0,)),
    Law("inverse_gaussian", inflate=(0,), eta={"dispersion": -1.3}),
    Law("beta", inflate=(0, 1), eta={"main": -0.3, "dispersion": 1.2}),
    Law("tweedie"),
    Law("tweedie1.5", inflate=(0,), eta={"dispersion": -0.3}),
    Law("tweedie1.5", hurdle=(0,)),
    Law("poisson", inflate=(0,), form="modified", eta={"main": -0.4, "zero": -0.2}),
    Law("negbin", inflate=(0,), form="marginal"),
    Law("lognormal", inflate=(0,), form="marginal", link="probit", eta={"dispersion": -0.4}),
]
