"""Returns to schooling from bracketed wages, with 60 coefficients, on simulated data.

The setting follows Example 2 of Gafarov (2023). Surveys from many countries and years report wages only in
brackets, each of its own width. Ability raises both schooling and wages, and living near a college is the
instrument. Run with --quick for fewer surveys.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import mominq.formula.api as smf

RETURN = 0.08
FORMULA = "lo + hi ~ educ + C(survey) | near_college + C(survey)"


def simulate(n_surveys=59, per_survey=2000, rng=0):
    """Draw log wages in brackets. The first survey has the finest ones."""
    rng = np.random.default_rng(rng)
    nobs = n_surveys * per_survey
    survey, near_college = rng.integers(n_surveys, size=nobs), rng.integers(2, size=nobs)
    level = rng.normal(1.5, 0.2, n_surveys)
    width = np.append(0.15, rng.uniform(0.3, 0.5, n_surveys - 1))[survey]
    ability, taste, luck = rng.standard_normal((3, nobs))
    educ = np.round(11 + 3 * near_college + ability + taste)
    wage = level[survey] + RETURN * educ + 0.15 * ability + 0.25 * luck
    lo = width * np.floor(wage / width)
    return pd.DataFrame(
        {"lo": lo, "hi": lo + width, "educ": educ, "near_college": near_college, "survey": survey}
    )


def main():
    data = simulate(8 if "--quick" in sys.argv else 59)
    # The error has mean zero in each survey, both near a college and far from one.
    res = smf.interval_iv(FORMULA, data, moments="conditional").fit()
    print(res.summary(target="educ", method="regularized"))

    # Unconditional moments pool the surveys, and so make no special use of the finest brackets.
    pooled = smf.interval_iv(FORMULA, data, moments="unconditional").fit()
    rows = {
        "regularized": res.conf_int_regularized("educ"),
        "regularized, pointwise": res.conf_int_regularized("educ", uniform=False),
        "unconditional moments": pooled.conf_int().loc[["educ"]],
    }
    print(f"\n95% intervals for the return to a year of schooling, which is {RETURN}:")
    print(pd.concat(rows).droplevel(1).round(3))

    # Within a survey all brackets are equally wide, so its two cells tie for the bound on its dummy.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        every = res.conf_int_regularized(full_output=True)
    passed = every["regular_lower"] & every["regular_upper"]
    print(f"\nOf {len(every)} coefficients, these pass the regularity check:")
    print(every.loc[passed, ["lower", "upper"]].round(3))
    print(*(warning.message for warning in caught), sep="\n")


if __name__ == "__main__":
    main()
