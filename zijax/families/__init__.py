"""One distribution a file, and the names by which `fit` knows them."""

from zijax.families.base import Family
from zijax.families.geometric import Geometric
from zijax.families.negbin import NegativeBinomial
from zijax.families.poisson import Poisson

FAMILIES: dict[str, type[Family]] = {
    "poisson": Poisson,
    "negbin": NegativeBinomial,
    "geometric": Geometric,
}
