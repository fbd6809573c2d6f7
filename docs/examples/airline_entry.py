"""Entry by low-cost carriers and other airlines: Table I of Kaido, Molinari and Stoye (2019).

Usage: python airline_entry.py [path to airlinedata.dat] [--quick]

Without a path the data are downloaded once. --quick takes only the rival effects, and skips the profile
intervals and the specification tests, which take most of the time.
"""

import argparse
import warnings

import pandas as pd

import mominq as mq
import mominq.formula.api as smf

# The paper's two columns: E-A-M, and a direct search from the points that E-A-M found.
PUBLISHED = {
    "lcc:Intercept": ((-2.0603, -0.8510), (-2.0827, -0.8492)),
    "lcc:size": ((0.1880, 0.4029), (0.1878, 0.4163)),
    "lcc:presence_lcc": ((1.7510, 1.9550), (1.7426, 1.9687)),
    "lcc:rival": ((-1.4423, -0.1884), (-1.4433, -0.1786)),
    "oa:Intercept": ((0.3957, 0.5898), (0.3942, 0.6132)),
    "oa:size": ((0.3378, 0.5654), (0.3316, 0.5661)),
    "oa:presence_oa": ((0.3974, 0.5808), (0.3923, 0.5850)),
    "oa:rival": ((-1.4701, -0.7658), (-1.4742, -0.7477)),
    "corr": ((0.1855, 0.85), (0.1855, 0.85)),
}

PROFILE = """
Do not read the profile intervals as more precise. They use the sum of squared violations, by which the
model is on the edge of rejection (specification test: p = {pvalue:.3f}), so they are short or empty, and
warn. Projection uses the largest violation."""

SECOND_MODE = """\
It gives the upper ends of the rival effects and the lower end of corr. With gms="smooth" and
n_boot=1001, as in the authors' code, it is only just feasible, and those ends jump by about 0.3
between seeds. That is a property of the data, not of the search."""


UNBINNED = """
The paper puts 0/1 indicators of the covariates in the payoffs. With the covariates as they are, and those
indicators as instruments only, the best point violates a moment by {relaxation:.2f} standard errors, and the
95% interval for {name} is {interval}. The frequencies against that point's predictions:
"""


def unbinned(data, is_quick):
    formulas = ["lcc ~ size_raw + presence_lcc_raw", "oa ~ size_raw + presence_oa_raw"]
    res = smf.entry_game(formulas, data, corr=(0, 0.85)).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mq.exceptions.EmptySetWarning)  # said below
        low, high = res.conf_int_projection("oa:rival").iloc[0]
    interval = "empty: the model is rejected" if pd.isna(low) else f"[{low:.3f}, {high:.3f}]"
    print(UNBINNED.format(relaxation=res.relaxation, name="oa:rival", interval=interval))
    print(res.pred_table().round(3).to_string())
    if not is_quick:
        print(f"\nSpecification test: p = {res.test_specification().pvalue:.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", help="a copy of airlinedata.dat; by default it is downloaded")
    parser.add_argument(
        "--quick", action="store_true", help="only the rival effects, and no profiles or tests"
    )
    arguments = parser.parse_args()
    names = ["lcc:rival", "oa:rival"] if arguments.quick else list(PUBLISHED)

    data = mq.datasets.load_airline(arguments.path)
    model = smf.entry_game(["lcc ~ size + presence_lcc", "oa ~ size + presence_oa"], data, corr=(0, 0.85))
    res = model.fit()

    columns = {
        "paper, E-A-M": [PUBLISHED[name][0] for name in names],
        "paper, direct": [PUBLISHED[name][1] for name in names],
    }
    with warnings.catch_warnings():
        # As in the paper, the interval for corr ends at the limit of 0.85 that we set.
        warnings.simplefilter("ignore", mq.exceptions.BoundaryWarning)
        columns["projection"] = res.conf_int_projection(names).to_numpy()
        if not arguments.quick:
            columns["profile"] = res.conf_int_profile(names).to_numpy()

    cells = {title: [f"[{low:6.3f}, {high:6.3f}]" for low, high in ends] for title, ends in columns.items()}
    print(f"95% intervals from {res.nobs:,} markets:\n")
    print(pd.DataFrame(cells, index=names).to_string())
    if not arguments.quick:
        print(PROFILE.format(pvalue=res.test_specification().pvalue))

    second = model.fit(restrictions="corr <= 0.3")
    print(
        f"\nThe best point has corr = {res.params['corr']:.2f}, and violates a moment by "
        f"{res.relaxation:.2f} standard errors.\n"
        f"A second mode has corr = {second.params['corr']:.2f}, and violates one by {second.relaxation:.2f}."
    )
    print(SECOND_MODE)
    unbinned(data, arguments.quick)


if __name__ == "__main__":
    main()
