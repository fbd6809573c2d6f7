import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import norm

from mominq._checks import warn
from mominq.exceptions import BoundaryWarning, InputError, LimitError, SolverError, StorageError
from mominq.simulate import coverage


def interval(lower, upper, **columns):
    return pd.DataFrame({"lower": [lower], "upper": [upper], **columns}, index=["mean"])


def normal(rng):
    draw = rng.standard_normal()
    return interval(draw - 1, draw + 1, draw=[draw], point=[np.array([draw, 0.0])])


def test_coverage_is_the_normal_probability():
    row = coverage(normal, {"mean": (0, 0.5)}, n_reps=200).table.loc["mean"]
    expected = norm.cdf([1, 1.5, 1]) - norm.cdf([-1, -0.5, -0.5])
    found = row[["coverage_lower", "coverage_upper", "coverage_set"]].to_numpy(dtype=float)
    assert np.abs(found - expected).max() < 3 * row["se"] < 0.11
    assert row["coverage"] == min(found[:2])
    assert row["median_length"] == pytest.approx(2)


def test_each_replication_has_its_own_seed():
    draws = coverage(normal, {"mean": 0}, n_reps=4, rng=7).replications["draw"]
    expected = [np.random.default_rng(seed).standard_normal() for seed in np.random.SeedSequence(7).spawn(4)]
    assert draws.to_dict() == {(number, "mean"): draw for number, draw in enumerate(expected)}


def test_failures_are_counted_and_cover_nothing():
    script = iter(["ok", "warn", "empty", "raise", "not_converged"])

    def replicate(rng):
        if (step := next(script)) == "raise":
            raise SolverError("stalled")
        if step == "warn":
            warn("at the edge", BoundaryWarning)
        return interval(*([np.nan] * 2 if step == "empty" else [-1, np.inf]), status_upper=[step])

    found = coverage(replicate, {"mean": 0}, n_reps=5)
    assert found.table.loc["mean", ["coverage", "failures", "median_length"]].tolist() == [0.6, 3, np.inf]
    assert found.replications["error"].tolist() == ["", "", "", "SolverError: stalled", ""]
    assert found.replications["warnings"].tolist() == ["", "BoundaryWarning", "", "", ""]


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path):
    calls = []

    def replicate(rng):
        calls.append(None)
        if len(calls) == 7:
            raise KeyboardInterrupt
        return normal(rng)

    with pytest.raises(KeyboardInterrupt):
        coverage(replicate, {"mean": 0}, n_reps=10, rng=None, checkpoint=tmp_path / "run.json")
    resumed = coverage(replicate, {"mean": 0}, n_reps=10, rng=None, checkpoint=tmp_path / "run.json")
    # Six finished and one interrupted; then one repeated as a check, and the last four.
    assert len(calls) == 7 + 1 + 4
    whole = coverage(normal, {"mean": 0}, n_reps=10, rng=resumed.seed)
    assert_frame_equal(resumed.replications, whole.replications, check_exact=True)


def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path):
    path = tmp_path / "run.json"
    coverage(normal, {"mean": 0}, n_reps=3, checkpoint=path)
    content = path.read_bytes()
    with pytest.raises(StorageError, match="rng=0, not 1"):
        coverage(normal, {"mean": 0}, rng=1, checkpoint=path)
    with pytest.raises(StorageError, match="replicate has changed"):
        coverage(lambda rng: 2 * normal(rng), {"mean": 0}, checkpoint=path)
    with pytest.raises(StorageError, match="targets"):
        coverage(normal, {"slope": 0}, checkpoint=path)
    assert path.read_bytes() == content
    path.write_bytes(content[:50])
    with pytest.raises(StorageError, match="not a checkpoint, or is damaged"):
        coverage(normal, {"mean": 0}, checkpoint=path)
    with pytest.raises(StorageError, match="Cannot write"):
        coverage(pytest.fail, {"mean": 0}, checkpoint=tmp_path / "no folder" / "run.json")


@pytest.mark.parametrize(
    ("replicate", "truth", "error", "message"),
    [
        (normal, {"maen": 0}, InputError, "Did you mean 'mean'"),
        (normal, {"mean": (1, 0)}, InputError, r"\(lower, upper\) pair"),
        (normal, 0, InputError, "must map each target"),
        (lambda rng: (0, 1), {"mean": 0}, InputError, "must return a DataFrame"),
        (lambda rng: 1 / 0, {"mean": 0}, InputError, "Every replication failed.*ZeroDivisionError"),
        (lambda rng: rng.nromal(), {"mean": 0}, AttributeError, "nromal"),
    ],
)
def test_faults_are_named(replicate, truth, error, message):
    with pytest.raises(error, match=message):
        coverage(replicate, truth, n_reps=2)


def test_too_many_replications_are_refused():
    with pytest.raises(LimitError):
        coverage(normal, {"mean": 0}, n_reps=10**9)
