"""One distribution a file, and the names by which `fit` knows them."""

from zijax.families.base import Family
from zijax.families.beta import Beta
from zijax.families.binomial import BetaBinomial, Binomial
from zijax.families.cmp import CMP, CMPMean
from zijax.families.gamma import Gamma
from zijax.families.gaussian import Gaussian, LogNormal
from zijax.families.genpoisson import GeneralizedPoisson
from zijax.families.geometric import Geometric
from zijax.families.inverse_gaussian import InverseGaussian
from zijax.families.negbin import NegativeBinomial
from zijax.families.negbin1 import NegativeBinomial1
from zijax.families.poisson import Poisson
from zijax.families.tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "negbin1": NegativeBinomial1,
    "geometric": Geometric,
    "genpoisson": GeneralizedPoisson,
    "cmp": CMP,
    "cmp_mean": CMPMean,
    "binomial": Binomial,
    "betabinomial": BetaBinomial,
    "gaussian": Gaussian,
    "lognormal": LogNormal,
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
    "beta": Beta,
    "tweedie": Tweedie,
}
