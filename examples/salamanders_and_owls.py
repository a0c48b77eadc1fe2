"""The salamander and owl analyses of Brooks et al. (2017), with their checks and contrasts.

Every fit uses Laplace's method, as glmmTMB does, so that the criteria are those of the paper.
"""

from pathlib import Path

import pandas as pd

import zijax as zj

DATA = Path(__file__).resolve().parent / "data"


def show(title, result):
    print(f"\n## {title}\n\n{result.round(3) if hasattr(result, 'round') else result}")


def salamander_data():
    wide = pd.read_csv(DATA / "salamanders.csv")
    long = wide.melt(wide.columns[:7], var_name="spp", value_name="count")
    return long.assign(
        spp=pd.Categorical(long["spp"], wide.columns[7:]),
        mined=pd.Categorical(long["mined"], ["yes", "no"]),
    )


def salamanders():
    """Does mining lower the counts, and are there more zeros than overdispersion explains?"""
    data = salamander_data()

    def fit(main, **options):
        return zj.fit(f"count ~ {main} + (1 | site)", data, quadrature=1, **options)

    added, crossed = "spp + mined", "spp * mined"
    fits = {
        "Poisson": fit(crossed),
        "CMP": fit(crossed, family="cmp_mean"),
        "NB": fit(crossed, family="negbin"),
        "NB, no interaction": fit(added, family="negbin"),
        "NB, no mining": fit("spp", family="negbin"),
        "NB, dispersion by day": fit(crossed, family="negbin", dispersion="~ DOY"),
        "ZIP": fit(added, inflate=f"~ {added}"),
        "ZINB": fit(added, family="negbin", inflate=f"~ {added}"),
        "Poisson hurdle": fit(added, hurdle=f"~ {added}"),
        "NB hurdle": fit(added, family="negbin", hurdle=f"~ {added}"),
    }
    show("Salamanders: the models", zj.compare(fits))

    for name in ("Poisson", "NB"):
        show(f"Checks of the {name} model", fits[name].check(499, seed=1, outliers=True, by="site"))
    chosen = fits["NB"]
    show("Is it inflated?", zj.score_test(chosen, "inflation", seed=1))
    show("Does mining act alike on all species?", zj.lrt(fits["NB, no interaction"], chosen))
    show("The sites' deviation", chosen.variance_components(method="profile"))
    show("Shares of the variance", chosen.variance_explained())

    means = chosen.means("mined", by="spp", random="zero")
    show("Mean counts at a typical site", means)
    show("Mined against unmined sites", means.pairs(comparison="ratio"))


def owls():
    """Do nestlings call less when they are fed, and does the parent's sex matter?"""
    data = pd.read_csv(DATA / "owls.csv")

    def fit(brood="offset(log(BroodSize))", **options):
        main = f"(FoodTreatment + ArrivalTime) * SexParent + {brood} + (1 | Nest)"
        return zj.fit(f"SiblingNegotiation ~ {main}", data, quadrature=1, **options)

    fits = {
        "ZIP": fit(inflate="~ 1"),
        "ZINB2": fit(family="negbin", inflate="~ 1"),
        "ZINB1": fit(family="negbin1", inflate="~ 1"),
        "ZINB1, brood size free": fit("BroodSize", family="negbin1", inflate="~ 1"),
        "ZINB1, zeros by food": fit("BroodSize", family="negbin1", inflate="~ FoodTreatment"),
    }
    show("Owls: the models", zj.compare(fits))

    for name in ("ZIP", "ZINB1, zeros by food"):
        show(f"Checks of {name}", fits[name].check(499, seed=1, outliers=True, by="Nest"))
    chosen = fits["ZINB1, zeros by food"]
    show("The chosen model", chosen.summary())
    show("Its terms", chosen.term_tests())

    means = chosen.means("FoodTreatment", by="SexParent")
    show("Mean calls over all nests", means)
    show("Deprived against satiated nestlings", means.pairs(comparison="ratio"))


if __name__ == "__main__":
    pd.set_option("display.max_columns", None, "display.width", 200)
    salamanders()
    owls()
