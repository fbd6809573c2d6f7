"""Lee's bounds on the effect of a randomized treatment whose outcome is seen only for some."""

from typing import Any

import numpy as np

from mominq._backend.arrays import Array, covariance_root
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.settings import NO_SD, TINY
from mominq.formula._selection import Missing, ModelData
from mominq.formula._treatments import as_formula
from mominq.models._base import MomentModel
from mominq.models._effect_fit import problem_of_bounds
from mominq.models._lee_fit import LeeFit
from mominq.models._lee_trial import SelectedSample
from mominq.results._source import Description, Recipe


class LeeBounds(MomentModel):
    """
    Bounds on the effect of a randomized treatment when the outcome is seen only for those who are selected.

    Wages are seen only for those who work, and answers only for those who respond. The parameter ``effect``
    is the mean effect on those who would be selected in either arm. The treatment is assumed to move
    everyone's selection the same way, and the data say which way.

    Parameters
    ----------
    endog : array_like
        The outcome. It is not used where a row is not selected.
    treatment : array_like
        Two values: numbers, booleans, text or a category. The effect is that of the second in their order.
    selected : array_like, optional
        True or 1 where the outcome is seen. By default, a row is selected where `endog` is present.
    by : array_like, optional
        One or more covariates with a few values each, fixed before treatment. Trimming within their cells
        tightens the bounds.
    missing : {"none", "drop", "raise"}
        What to do with rows that lack anything but the outcome.
    groups : array_like, optional
        Each observation's cluster.
    weights : array_like, optional
        Sampling weights.

    Notes
    -----
    ``conf_int`` stays valid when the two selection rates are nearly equal. With
    ``method="imbens_manski"`` it is the published interval, from the standard errors in ``bounds_se``.

    References
    ----------
    Lee, D. S. (2009). Training, wages, and sample selection: estimating sharp bounds on treatment effects.
    Review of Economic Studies 76(3), 1071-1102.

    Examples
    --------
    >>> res = smf.lee_bounds("np.log(wage) ~ trained", data, selected="employed", by="female").fit()
    >>> print(res.summary())
    """

    _fitted = LeeFit

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        selected: Any = None,
        by: Any = None,
        *,
        missing: Missing = "none",
        groups: Any = None,
        weights: Any = None,
    ) -> None:
        formula, data = as_formula(endog=endog, treatment=treatment)
        self._build(formula, data, selected, by, missing=missing, eval_env=-1, groups=groups, weights=weights)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        selected: Any = None,
        by: Any = None,
        *,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
    ) -> "LeeBounds":
        """
        Build Lee's bounds from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ d"``. ``C(d, Treatment("placebo"))`` names the arm that is untreated.
        data : DataFrame or dict
            The variables.
        selected : str or array_like, optional
            As in `LeeBounds`, or the name of that column.
        by : str, list of str or array_like, optional
            As in `LeeBounds`, or the names of those columns.
        missing, subset, eval_env, groups, weights
            As in `IntervalOLS.from_formula`. No row is dropped for its outcome.

        Returns
        -------
        LeeBounds
        """
        model = cls.__new__(cls)
        rows = {"missing": missing, "subset": subset, "groups": groups, "weights": weights}
        model._remember(formula, model._build(formula, data, selected, by, eval_env=eval_env, **rows))
        return model

    def _build(self, formula: str, table: Any, selected: Any, by: Any, **options: Any) -> ModelData:
        self._trial = trial = SelectedSample(formula, table, selected, by, **options)
        self._arms, self._unit, self._doubts, read = trial.arms, trial.unit, trial.doubts, trial.data.read
        sd = read.sampling.size.root_n * self._arms.published.errors.sd
        scale = self._unit * (max(sd.min(), sd.max() / 10) if sd.max() > NO_SD else 1.0)
        super().__init__(
            ["effect"],
            read.sampling,
            Recipe("from_formula", trial.arguments),
            coordinates=Coordinates.scaled(np.array([scale])),
            endog=trial.outcome,
        )
        self.data.ynames = trial.data.outcome
        return read

    def _problem(self, bootstrap: Bootstrap) -> AffineProblem:
        values, errors, scores = self._arms.published
        return self._problem_of(values, errors.sd, scores, bootstrap)

    def _problem_of(self, values: Array, sd: Array, scores: Array, bootstrap: Bootstrap) -> AffineProblem:
        """Take minus the lower bound and the upper one, in the arms' units, with scores of any size."""
        coordinates, root_n = self._context.coordinates, self._sampling.size.root_n
        lengths = np.linalg.norm(scores, axis=0)
        scores, sd = scores / np.maximum(lengths, TINY), self._unit * sd
        factor = covariance_root(scores.T @ scores + np.diag(lengths == 0)) * sd
        space = self._space(center=coordinates.to_theta(self._unit * values[1:]))
        problem = problem_of_bounds(
            self, np.array([[-1.0], [1.0]]), self._unit * values, factor, space, bootstrap
        )
        return problem.scored(lambda _: scores * (-root_n * sd / coordinates.matrix[0, 0]))

    def _moment_names(self) -> list[str]:
        return ["effect: lower", "effect: upper"]

    def _describe(self) -> Description:
        return self._trial.described()
