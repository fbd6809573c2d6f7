"""Engel's law in Engel's data, for the mean and for three quantiles of the food share.

The data are statsmodels' `engel`: 235 Belgian working-class households. Income is its own instrument.

    python engel_curves.py [figure.png]
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm

import mominq as mq
import mominq.formula.api as smf

data = sm.datasets.engel.load_pandas().data
data["share"] = data["foodexp"] / data["income"]
FORMULA = "share ~ bs(np.log(income), df=3)"

rows = {}
for quantile in (None, 0.25, 0.5, 0.75):
    res = smf.conditional_moment(FORMULA, data, quantile=quantile).fit(n_boot=999)
    rows["mean" if quantile is None else f"quantile {quantile}"] = {
        "falls with income": res.test_shape(mq.decreasing("income")).pvalue,
        "rises with income": res.test_shape(mq.increasing("income")).pvalue,
    }
print("p-values for the shape of the food share")
print(pd.DataFrame(rows).T.round(3), "\n")

incomes = pd.DataFrame({"income": np.quantile(data["income"], [0.02, 0.25, 0.5, 0.75, 0.98]).round()})
model = smf.conditional_moment(FORMULA, data)
free, falling = (model.fit(restrictions=R, n_boot=999) for R in (None, mq.decreasing("income")))
bands = {"unrestricted": free, "falling": falling}
table = pd.concat({label: res.get_prediction(incomes).conf_int() for label, res in bands.items()}, axis=1)
print("95% intervals for the mean share")
print(table.set_index(incomes["income"]).round(3), "\n")

targets = {
    "share at 1,000": mq.value_at({"income": 1000}),
    "1,500 against 500": mq.difference({"income": 1500}, {"income": 500}),
}
median = smf.conditional_moment(FORMULA, data, quantile=0.5)
print(median.fit(restrictions=mq.decreasing("income"), n_boot=499).summary(target=targets))

for path in (argument for argument in sys.argv[1:] if not argument.startswith("--")):
    falling.plot_curve("income").savefig(path)
