"""How household income, reported only in brackets, varies with education (ANES, 1996)."""

import mominq as mq
import mominq.formula.api as smf

# lo and hi are the ends of each bracket, in thousands of dollars. The top bracket is capped at 250.
data = mq.datasets.load_anes_income()

# The best linear predictor of income. Nothing is assumed about where in its bracket a household lies.
ols = smf.interval_ols("lo + hi ~ educ + age", data).fit()
print(ols.summary())

print("\nThe same intervals by calibrated projection:")
print(ols.conf_int_projection().round(3))

print("\nCould income fall with education?")
print(ols.test_shape("educ <= 0"))

# Where the respondent places Clinton from left to right instruments education. It predicts education, but
# nobody should believe that it is excluded from income: this survey has no credible instrument.
iv = smf.interval_iv("lo + hi ~ educ + age | ClinLR + age", data).fit()
print()
print(iv.summary())
