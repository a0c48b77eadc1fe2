"""What to write for the families that other packages name otherwise."""

import re

_OURS = {
    "negbin": "nbinom2 nbinom nb nb2 negativebinomial negbinomial negbinom nbinomial negbin2"
    " nbi negativebinomialp",
    "negbin1": "nbinom1 nb1 nbii",
    "cmp_mean": "compois compoisson comp conwaymaxwellpoisson",
    "genpoisson": "genpois generalizedpoisson gp",
    "betabinomial": "betabinom bb",
    "beta": "betafamily betar be",
    "gaussian": "normal no",
    "gamma": "ga",
    "inverse_gaussian": "inversegaussian invgauss invgaussian inversenormal ig wald",
    "lognormal": "logno",
    "binomial": "bernoulli binom logit logistic",
    "poisson": "pois po poissonff",
    "tweedie": "tw",
    **dict.fromkeys(("geometric", "cmp"), ""),
}
_SPELLINGS = {other: ours for ours, others in _OURS.items() for other in (ours, *others.split())}
_WHOLE_NAMES = {
    "zip": "zipoisson",
    "zap": "zapoisson",
    "ztp": "ztpoisson",
    "bezi": "zibeta",
    "beinf": "zeroonebeta",
}
_PREFIXES = {
    "zeroone|zerooneinflated": ", inflate={0: '~ 1', 1: '~ 1'}",
    "zi|zeroinflated|zeroinfl": ", inflate='~ 1'",
    "hurdle|za|zeroaltered": ", hurdle='~ 1'",
    "truncated|zt|zerotruncated|pos": ", truncate=0. With a ziformula, pass that as hurdle=",
    "quasi": ", cov='quasi', whose errors allow for a scaled variance",
    "": "",
}


def our_spelling(name: object) -> str | None:
    plain = re.sub(r"[^a-z0-9]", "", str(name).lower())
    plain = _WHOLE_NAMES.get(plain, plain)
    for prefixes, arguments in _PREFIXES.items():
        for prefix in filter(plain.startswith, prefixes.split("|")):
            if ours := _SPELLINGS.get(plain.removeprefix(prefix)):
                return f"family={ours!r}{arguments}"
    return None
