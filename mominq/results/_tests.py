"""The outcome of a hypothesis test."""

import math
import textwrap
from dataclasses import dataclass

import pandas as pd

_WIDTH = 78


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest:
    """
    The outcome of a test. Printing it gives a short report.

    Attributes
    ----------
    statistic : float
        The test statistic. Large values speak against the null.
    pvalue : float
        The smallest level at which the null is rejected. A bootstrap p-value is the share of draws that
        reach the statistic, so 0 means less than ``1 / n_boot``.
    critical_value : float
        The null is rejected at `alpha` when the statistic exceeds this.
    params : Series
        The point that was tested, or the point of the null that fits best.
    alpha : float
        The significance level.
    null, method : str
        The null hypothesis and the test, in words.
    notes : tuple of str
        Anything else that a reader of the result should know.
    """

    statistic: float
    pvalue: float
    critical_value: float
    params: pd.Series
    alpha: float
    null: str
    method: str
    notes: tuple[str, ...] = ()

    @property
    def reject(self) -> bool:
        """Whether the null is rejected at `alpha`."""
        return bool(self.statistic > self.critical_value)

    def __repr__(self) -> str:
        verdict = "rejected" if self.reject else "not rejected"
        rows = {
            "Null hypothesis": self.null,
            "Statistic": f"{self.statistic:.4g}",
            "Critical value": f"{self.critical_value:.4g}",
            "p-value": _pvalue_text(self.pvalue),
            "Conclusion": f"{verdict} at alpha={self.alpha:g}",
        }
        lines = [_hanging(f"  {name + ':':<17}", text) for name, text in rows.items()]
        return "\n".join([self.method, *lines, *(_hanging("Note: ", note) for note in self.notes)])


def _pvalue_text(pvalue: float) -> str:
    if math.isnan(pvalue):
        return "not available"
    return "< 0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _hanging(label: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=label, subsequent_indent=" " * len(label))
