"""Time glum's Poisson fit, with its standard errors: `python with_glum.py FOLDER COUNT`."""

import sys

import numpy as np
import workloads
from glum import GeneralizedLinearRegressor
from harness import report, timed
from scipy.stats import poisson

data, model = workloads.read(sys.argv[1])
# glum is quicker on a matrix than on a frame, and the conversion is not timed.
x, y = np.asfortranarray(data[model["main"]]), data.y.to_numpy()


def job():
    fit = GeneralizedLinearRegressor(family="poisson", alpha=0).fit(x, y)
    return fit, fit.std_errors(x, y, robust=False, expected_information=True, dispersion=1)


(fit, se), times = timed(job, int(sys.argv[2]))
loglik = poisson.logpmf(y, fit.predict(x)).sum()
report(coef=np.r_[fit.intercept_, fit.coef_], se=se, loglik=loglik, **times)
