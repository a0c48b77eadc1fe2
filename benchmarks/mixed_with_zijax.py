"""A user's whole process for one mixed model: mixed_with_zijax.py FILE FORMULA ZERO FAMILY REPEATS

Like mixed_with_glmmtmb.R, it imports nothing that a user's script would not.
"""

import json
import sys
import time

import numpy as np
import pandas as pd

import zijax as zj

path, formula, zero, family, repeats = sys.argv[1:]
data, times, fit_model = pd.read_csv(path), [], zj.fit
options = {"family": family, "inflate": None if zero == "~ 0" else zero, "quadrature": 1}
for _ in range(1 + int(repeats)):
    started = time.perf_counter()
    fit = fit_model(formula, data, **options)
    times.append(time.perf_counter() - started)
str(fit.summary())
found = {"coef": fit.coef.tolist(), "se": fit.se.tolist(), "loglik": fit.loglik}
seconds = {"cold": times[0], "warm": np.median(times[1:] or times)}
print(json.dumps(found | seconds | {"converged": fit.converged}))
