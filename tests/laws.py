"""The models that go through the shared property tests, each with a pmf that is not ours."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from zijax.formula.specification import specify

PMFS = {
    "poisson": lambda y, eta: stats.poisson.pmf(y, np.exp(eta["main"])),
    "negbin": lambda y, eta: stats.nbinom.pmf(
        y, np.exp(eta["dispersion"]), special.expit(eta["dispersion"] - eta["main"])
    ),
    "geometric": lambda y, eta: stats.geom.pmf(y + 1, special.expit(-eta["main"])),
}
PROBABILITIES = {
    "logit": special.expit,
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
    eta: dict = field(default_factory=dict)

    def __str__(self):
        roles = [f"{k}{v}" for k in ("inflate", "hurdle", "truncate") if (v := getattr(self, k))]
        return "-".join([self.family, *roles, self.link]).replace(" ", "")

    @property
    def arguments(self):
        return {
            "family": self.family,
            "inflate": dict.fromkeys(self.inflate, "~ 1") or None,
            "hurdle": dict.fromkeys(self.hurdle, "~ 1") or None,
            "truncate": self.truncate or None,
            "zero_link": self.link,
        }

    @property
    def model(self):
        return specify("y ~ 1", **self.arguments).model

    @property
    def predictors(self):
        usual = {"main": 1.1, "dispersion": 0.6, "zero": -0.8} | self.eta
        return {part: usual.get(part, -1.5) for part in self.model.parts}

    def pmf(self, y, eta):
        removed, added = self.hurdle + self.truncate, self.inflate + self.hurdle
        plain = PMFS[self.family]
        inner = plain(y, eta) * ~np.isin(y, removed) / (1 - sum(plain(k, eta) for k in removed))
        linear = [eta["zero" if k == 0 else f"at_{k}"] for k in added]
        if len(added) == 1:
            shares = [PROBABILITIES[self.link](linear[0])]
        else:
            shares = [np.exp(x) / (1 + sum(map(np.exp, linear))) for x in linear]
        atoms = sum(share * (y == k) for k, share in zip(added, shares, strict=True))
        return atoms + (1 - sum(shares)) * inner


LAWS = [
    *(Law(family) for family in PMFS),
    *(Law(family, inflate=(0,)) for family in PMFS),
    *(Law(family, hurdle=(0,)) for family in PMFS),
    *(Law("poisson", inflate=(0,), link=link) for link in list(PROBABILITIES)[1:]),
    Law("negbin", inflate=(0, 6)),
    Law("poisson", truncate=(0,), eta={"main": -1.0}),
    Law("negbin", truncate=(0, 1)),
    Law("poisson", hurdle=(0, 1), inflate=(4,)),
    Law("geometric", truncate=(0,), hurdle=(3,), link="probit"),
]
