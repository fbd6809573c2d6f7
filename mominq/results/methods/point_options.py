"""The options that choose a point test: checking them, building the test, and saying when to doubt it."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.inference import chi_bar
from mominq._backend.inference.chi_bar import ChiBar
from mominq._backend.inference.conditional_chi_square import ConditionalChiSquare
from mominq._backend.inference.cube_test import CubeTest
from mominq._backend.inference.point_test import PointTest, Statistic
from mominq._backend.inference.precision_corrected import PrecisionCorrected
from mominq._backend.inference.relaxed import FIRST_SHARE, Spur1, Spur2
from mominq._backend.inference.selection import Gms
from mominq._backend.inference.selection_test import MomentSelection
from mominq._backend.inference.self_normalized import SelfNormalized
from mominq._backend.inference.two_step import TwoStep, TwoStepSelection
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.on_cubes import OnCubes
from mominq._backend.search.best_fit import Fit
from mominq._backend.search.most_binding import most_binding
from mominq._backend.search.view import View
from mominq._checks import check_choice, check_count, check_flag, check_limit, check_nonnegative, warn
from mominq._spec.values import known_correlation
from mominq.exceptions import InputError, NotAvailableError, RegularityWarning
from mominq.results._fitted import NEEDS
from mominq.results._store import Store
from mominq.results._work import solving

PointMethod = Literal["gms", "chibar", "sn2s", "rsw", "rcc", "eb2s", "spur1", "spur2", "cvm", "ks", "clr"]
MaxBinding = int | Literal["estimate"] | None

_TITLES = {
    "gms": "Moment-selection test (Andrews and Soares, 2010)",
    "chibar": "Chi-bar-square test (Rosen, 2008)",
    "sn2s": "Two-step self-normalized test (Chernozhukov, Chetverikov and Kato, 2019)",
    "rsw": "Two-step bootstrap test (Romano, Shaikh and Wolf, 2014)",
    "rcc": "Refined conditional chi-square test (Cox and Shi, 2023)",
    "eb2s": "Two-step empirical bootstrap test (Chernozhukov, Chetverikov and Kato, 2019)",
    "spur1": "SPUR1 test (Andrews and Kwon, 2024)",
    "spur2": "SPUR2 test (Andrews and Kwon, 2024)",
    "cvm": "Cramér-von Mises test (Andrews and Shi, 2013)",
    "ks": "Kolmogorov-Smirnov test (Andrews and Shi, 2013)",
    "clr": "Intersection bounds test (Chernozhukov, Lee and Rosen, 2013)",
}
#: The statistics that each method takes, its default first.
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    "gms": ("max", "sum", "qlr"),
    "chibar": ("qlr", "sum"),
    "sn2s": ("max",),
    "rsw": ("max",),
    "rcc": ("qlr",),
    "eb2s": ("max",),
    "spur1": ("max",),
    "spur2": ("max",),
    "cvm": ("sum",),
    "ks": ("sum",),
    "clr": ("max",),
}
_IN_WORDS = {
    "max": "the largest studentized moment",
    "sum": "the sum of squared studentized violations",
    "qlr": "the Gaussian likelihood ratio",
}
# Estimating the covariance of k moments moves Q up by about k^1.5 / n of its standard deviation.
_MOST_INFLATION = 0.25


@dataclass(frozen=True, eq=False)
class PointOptions:
    """A checked choice of test. `correlation` is that of the known covariance, row after row."""

    method: PointMethod
    statistic: Statistic
    max_binding: MaxBinding = None
    diagonal: bool = False
    correlation: tuple[float, ...] | None = None
    kappa: float | None = None
    gms: Gms = "hard"

    @property
    def title(self) -> str:
        return _TITLES[self.method]

    @property
    def needs_draws(self) -> bool:
        return self.method not in ("chibar", "sn2s", "rcc")

    @property
    def is_robust(self) -> bool:
        return self.method in ("spur1", "spur2")

    def test_of(self, store: Store, view: View, alpha: float) -> PointTest:
        if self.method in NEEDS and self.method not in store.fitted.own_tests:
            raise NotAvailableError(NEEDS[self.method])
        if self.statistic == "qlr" or self.method == "chibar":
            store.fitted.require_covariance("This test")
        if self.needs_draws:
            store.fitted.check_tail(alpha * (FIRST_SHARE if self.method == "spur2" else 1))
            view = store.fitted.drawn(view, resample=self.method == "eb2s")
        if self.is_robust:
            kind = Spur1 if self.method == "spur1" else Spur2
            return solving(lambda: kind(store.fitted.relaxation_of(view), alpha))
        return solving(lambda: self.build(view.problem, view.fit, alpha))

    def build(self, problem: MomentProblem, fit: Fit, alpha: float) -> PointTest:
        if self.statistic == "qlr" or self.diagonal:
            remedy = 'For this many moments use method="sn2s" or "rsw".'
            check_limit("numbers in one array", problem.layout.n_moments**2, remedy)
        if self.method == "gms":
            return MomentSelection(problem, alpha, self.statistic, self.kappa or problem.size.kappa, self.gms)
        if self.method == "chibar":
            weights, n_binding = self._weights(problem)
            if n_binding is None:
                kappa = self.kappa or problem.size.kappa
                return ChiBar(
                    problem, alpha, self.statistic, weights, most_binding(problem, fit, kappa), kappa
                )
            return ChiBar(problem, alpha, self.statistic, weights, n_binding)
        if self.method == "sn2s":
            return SelfNormalized(problem, alpha)
        if self.method in ("cvm", "ks"):
            assert isinstance(problem, OnCubes)
            return CubeTest(problem, fit, alpha, self.method == "cvm")
        if self.method == "clr":
            return PrecisionCorrected(problem, alpha)
        if self.method == "eb2s":
            return TwoStepSelection(problem, alpha)
        return TwoStep(problem, alpha) if self.method == "rsw" else ConditionalChiSquare(problem, alpha)

    def describe(self, test: PointTest, theta: Array) -> list[str]:
        """Return sentences on the statistic, and on what the critical value takes to bind."""
        notes, total = [f"The statistic is {_IN_WORDS[self.statistic]}."], test.problem.layout.n_inequalities
        slack = test.slack(theta)
        if self.method in ("cvm", "ks"):
            over = "averaged over" if self.method == "cvm" else "in the worst of"
            notes[0] = f"{notes[0][:-1]}, {over} the cubes."
        if self.method == "spur1":
            notes[0] = f"{notes[0][:-1]}, less the {test.origin:.4g} that even the best point needs."
        if isinstance(test, Spur2):
            verdict = "may be empty, so SPUR1 must reject too" if test.is_relaxed else "is not empty"
            notes.append(f"The first step finds that the identified set {verdict}.")
        elif isinstance(test, ChiBar):
            law = "are uncorrelated" if self.diagonal else "have any covariance"
            law = law if self.correlation is None else "have the given covariance"
            notes.append(
                f"The cutoff lets {test.n_binding(slack)} of {total} inequalities bind, which {law}."
            )
        elif self.gms == "smooth":
            notes.append("Each slack inequality is shifted in proportion to its slack.")
        elif total:
            verb = "active" if self.method == "rcc" else "counted as possibly binding"
            notes.append(f"Inequalities {verb}: {np.count_nonzero(slack[:total] <= 0)} of {total}.")
        return [" ".join(notes)]

    def warn_if_unreliable(self, test: PointTest, theta: Array) -> list[str]:
        """Warn of each reason why the test may not have its size near theta, and return the sentences."""
        problem, doubts = test.problem, []
        layout, n_clusters = problem.layout, problem.size.n_clusters
        near = problem.studentized(theta) >= -problem.size.near
        near[layout.n_inequalities :] = True
        count = int(near.sum())
        if self.statistic == "qlr" and count > 1 and count**1.5 > _MOST_INFLATION * n_clusters:
            doubts.append(
                f"The statistic inverts the covariance of {count} moments that may bind, estimated from only "
                f'{n_clusters} independent observations, so it may reject too often. Use method="rsw".'
            )
        if self.diagonal:
            correlation = problem.correlation(theta)[np.ix_(near, near)]
            largest = chi_bar.most_harmful(
                correlation, count - layout.n_equalities, self.statistic, self.max_binding == 1
            )
            if abs(largest) > 0.1 + 2 * np.sqrt(np.log(count + 1) / n_clusters):
                doubts.append(
                    f"diagonal=True assumes that binding moments are uncorrelated, but two that may bind "
                    f"have correlation {largest:.2f}, so the test rejects too often. Leave diagonal out."
                )
        if self.gms == "smooth" and count > 1 and (value := test.statistic(theta)) > test.critical(theta):
            hard = MomentSelection(problem, test.alpha, test.form, self.kappa or problem.size.kappa)
            if value <= hard.critical(theta):
                doubts.append(
                    f'gms="smooth" discounts {count} moments that may bind, and rejects too often if they '
                    'all do. With gms="hard" this point is accepted: do not rely on the rejection.'
                )
        if self.method == "sn2s" and test.critical(theta) == np.inf:
            doubts.append(
                f"With {n_clusters} independent observations the self-normalized critical value is infinite, "
                'so the test cannot reject. Use method="gms".'
            )
        for doubt in doubts:
            warn(doubt, RegularityWarning)
        return doubts

    def _weights(self, problem: MomentProblem) -> tuple[chi_bar.WeightRule, int | None]:
        """Return the chi-bar weights, and the number of binding inequalities unless it is estimated."""
        layout = problem.layout
        if self.correlation is None:
            weights = chi_bar.diagonal_weights if self.diagonal else chi_bar.general_weights
            if isinstance(self.max_binding, str):
                return weights, None
            return weights, layout.n_inequalities if self.max_binding is None else self.max_binding
        size, fewest = math.isqrt(len(self.correlation)), layout.n_equalities + min(layout.n_inequalities, 1)
        if not fewest <= size <= layout.n_moments:
            raise InputError(
                f"covariance is {size} by {size}, but needs a row for each inequality that can bind (of "
                f"{layout.n_inequalities}), and then for each of the {layout.n_equalities} equalities."
            )
        rng = problem.bootstrap.generator(3)
        simulated = chi_bar.simulated_weights(
            np.reshape(self.correlation, (size, size)), layout.n_equalities, rng
        )
        return simulated, size - layout.n_equalities


def point_options(
    method: PointMethod,
    statistic: Statistic | None = None,
    max_binding: MaxBinding = None,
    diagonal: bool = False,
    covariance: Any = None,
    kappa: float | None = None,
    gms: Gms = "hard",
) -> PointOptions:
    """Check the options, and refuse any that the method would ignore."""
    check_choice("method", method, PointMethod)
    check_flag("diagonal", diagonal)
    rosen = {"max_binding": max_binding, "diagonal": diagonal or None, "covariance": covariance}
    given = [name for name, value in rosen.items() if value is not None]
    if given and method != "chibar":
        raise InputError(f'{given[0]} applies only to method="chibar", not to {method!r}. Leave it out.')
    if covariance is not None and len(given) > 1:
        raise InputError(f"covariance already says how many moments bind, and how. Leave {given[0]} out.")
    if isinstance(max_binding, str):
        check_choice("max_binding", max_binding, ["estimate"])
    elif max_binding is not None:
        check_count("max_binding", max_binding)
        max_binding = int(max_binding)
    check_choice("gms", gms, Gms)
    if gms != "hard" and method != "gms":
        raise InputError(f'gms applies only to method="gms", not to {method!r}. Leave it out.')
    if kappa is not None:
        check_nonnegative("kappa", kappa, strict=True)
        if method != "gms" and max_binding != "estimate":
            raise InputError(
                'kappa applies only to method="gms" and to max_binding="estimate". Leave it out.'
            )
    return PointOptions(
        method,
        _statistic(method, statistic, bool(diagonal)),
        max_binding,
        bool(diagonal),
        None if covariance is None else tuple(known_correlation(covariance).ravel().tolist()),
        None if kappa is None else float(kappa),
        gms,
    )


def _statistic(method: PointMethod, statistic: Statistic | None, diagonal: bool) -> Statistic:
    offered = _STATISTICS[method]
    if statistic is None:
        return "sum" if diagonal else offered[0]
    if statistic in ("cvm", "ks"):
        raise InputError(f'"{statistic}" names a test. Write method="{statistic}", and leave statistic out.')
    check_choice("statistic", statistic, Statistic)
    if statistic not in offered:
        raise InputError(
            f"method={method!r} has no critical value for statistic={statistic!r}. Use "
            f'statistic={offered[0]!r}, or method="gms", which takes any statistic.'
        )
    if method == "chibar" and statistic == "sum" and not diagonal:
        raise InputError(
            'The chi-bar cutoff holds for statistic="sum" only if the binding moments are uncorrelated. '
            'Say so with diagonal=True, or use statistic="qlr".'
        )
    return statistic
