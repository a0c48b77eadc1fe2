"""The bioChemists with made-up design columns, as references/make_errors.R has them."""

import json

import numpy as np
from paths import REFERENCES

R = json.loads((REFERENCES / "errors.json").read_text())
FORMULA = "art ~ fem + kid5 + ment"


def designed(data):
    k = np.arange(len(data))
    data = data.assign(k=k, stratum=k % 7, psu=k // 7 % (2 + k % 7 % 3), w=20 + k % 11 * 9)
    data = data.assign(a=k % 41, b=k * 7 // 190, t=k * 37 % 915, amount=data.art + data.phd)
    return data.assign(N=6 + 2 * data.stratum, alone=data.psu * (data.stratum != 3), few=k % 9)


def assert_as_in_r(fit, expected, rtol=1e-6):
    count = len(expected["coef"])
    np.testing.assert_allclose(fit.coef[:count], expected["coef"], rtol)
    np.testing.assert_allclose(fit.se[:count], expected["se"], rtol)
    if "p" in expected:
        np.testing.assert_allclose(fit.tidy()["p_value"], expected["p"], 100 * rtol)
    if "df" in expected:
        assert fit.error_df == expected["df"]
