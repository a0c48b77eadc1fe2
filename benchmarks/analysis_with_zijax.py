"""An ordinary analysis of doctors' visits: `python analysis_with_zijax.py FILE`."""

import json
import sys

import pandas as pd

import zijax as zj

data = pd.read_csv(sys.argv[1])
FEW, ALL = "hospital + health + chronic + gender + school", "chronic + insurance"
small, large = f"visits ~ {FEW}", f"visits ~ {FEW} + insurance"
fits = [
    zj.fit(small, data),
    zj.fit(small, data, family="negbin"),
    zj.fit(f"{small} | chronic", data),
    zj.fit(f"{small} | chronic", data, family="negbin"),
    zj.fit(f"{large} | chronic", data, family="negbin"),
    zj.fit(f"{large} | {ALL}", data, family="negbin"),
    zj.fit(f"{large} | {ALL}", data[data.school > 8], family="negbin"),
    zj.fit(large, data, family="negbin", hurdle=f"~ {ALL}"),
]
chosen = fits[5]
shown = [
    str(chosen.summary()),
    [fit.aic for fit in fits],
    chosen.predict(),
    chosen.predict(data[:100], kind="prob_zero"),
    chosen.residuals("pearson"),
    chosen.frequencies(),
    zj.lrt(fits[4], chosen),
    zj.fit(f"{large} | {ALL}", data, family="negbin", cov="robust").se,
]
print(json.dumps({"loglik": [fit.loglik for fit in fits]}))
