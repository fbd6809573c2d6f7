import copy
import gc
import io
import os
import pickle
import pickletools
import sys
import weakref
import zlib
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import mominq as mq
import mominq.formula.api as smf
from mominq._storage import envelope
from mominq._storage.codec import Encoder, decode
from mominq.exceptions import DataWarning, NotAvailableError, StorageError
from tests.properties import models
from tests.properties.models import MODELS, findings, fit, sample

DATA = sample()
SHIFT = 0.0


def shifted(params, data):
    return models.between(params + SHIFT, data)


def saved(results, **options):
    file = io.BytesIO()
    results.save(file, **options)
    return file.getvalue()


def loaded(content):
    return mq.load(io.BytesIO(content))


@cache
def finished(name):
    results = fit(name, DATA, groups=DATA.school, weights=DATA.wt)
    findings(results)
    return results


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_result_keeps_its_intervals_and_computes_new_ones(name, monkeypatch):
    results = finished(name)
    again = loaded(saved(results))
    with monkeypatch.context() as patch:
        patch.setattr("mominq.results._work.run", lambda jobs, **_: pytest.fail("recomputed") if jobs else [])
        assert_array_equal(findings(again), findings(results))
    assert again.test_specification().pvalue == results.test_specification().pvalue
    assert type(again.model) is type(results.model)


@pytest.mark.parametrize("name", MODELS)
def test_a_file_names_nothing_private(name):
    content = saved(finished(name))
    sealed = envelope.from_file(io.BytesIO(content), name)
    tree = zlib.decompress(sealed["content"])
    assert b"mominq" not in tree
    assert not [op for op, _, _ in pickletools.genops(tree) if "GLOBAL" in op.name]
    assert content.count(b"mominq") == 2 and b"mominq." not in content


def test_splines_shapes_and_the_callers_names_survive(tmp_path):
    knots = [0.5, 1.5]
    data = DATA.assign(
        g=pd.Categorical(np.where(DATA.s, "b", "a"), ["b", "a"]), x=DATA.x.mask(DATA.index == 0)
    )
    model = smf.conditional_moment("y ~ bs(x, knots=knots) + g + np.sqrt(wt)", data)
    results = model.fit(restrictions=[mq.increasing("x", grid=5), "g[T.a] <= 5"], n_boot=99, rng=None)
    results.save(tmp_path / "fit.pkl")
    knots.clear()
    new, target = {"x": [0, 2], "g": "a", "wt": 2}, mq.derivative("x")
    for read in (mq.load, type(results).load, sm.load, pd.read_pickle):
        assert_frame_equal(read(tmp_path / "fit.pkl").predict(new), results.predict(new))
    assert str(mq.load(tmp_path / "fit.pkl").summary(target=target)) == str(results.summary(target=target))


@pytest.mark.parametrize(
    "restrictions",
    [
        (np.array([[0.0, 1.0]]), np.array([0.5])),
        LinearConstraint([[0, 1]], ub=0.5),
        Bounds([-9, -9], [9, 0.5]),
        NonlinearConstraint(partial(np.take, indices=1), -np.inf, 0.5),
    ],
)
def test_restrictions_survive(restrictions):
    again = loaded(saved(MODELS["interval_iv"](DATA).fit(restrictions=restrictions)))
    assert again.estimate_bounds("x").iloc[0, 1] == pytest.approx(0.5, abs=1e-6)


def test_the_simulated_game_can_be_saved():
    results = mq.simulate.bcs_model(mq.simulate.bcs_game(400)).fit()
    assert_array_equal(loaded(saved(results)).params, results.params)


def test_pickle_and_copy_use_the_same_format():
    results = finished("MomentInequalityModel")
    content = pickle.dumps(results)
    assert b"mominq." not in content
    for again in (pickle.loads(content), loaded(content), copy.deepcopy(results)):
        assert_array_equal(findings(again), findings(results))


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1, None, 3], dtype="Int8"),
        pd.Series([1.5, None, 3], dtype="double[pyarrow]"),
        pd.Series([True, None, False], dtype="boolean"),
        pd.Series(["a", None, "b"]),
        pd.Series(["a", None, "b"], dtype="string"),
        pd.Series(["a", 1, (2, 3)], dtype=object),
        pd.Series(["a", "b", "c"], dtype=object),
        pd.Series(pd.cut([1, np.nan, 3], [0, 2, 4])),
        pd.Series(pd.date_range("2020", periods=3)),
        pd.Series(pd.date_range("2020", periods=3, tz="UTC")),
    ],
    ids=lambda column: str(column.dtype),
)
def test_frames_keep_their_types(column):
    frame = pd.DataFrame({"c": column, 0: [1.0, 2, 3]}).set_axis(
        pd.MultiIndex.from_arrays([[1, 1, 2], list("aab")])
    )
    encoder = Encoder()
    assert_frame_equal(decode(encoder.encode(frame), [value for _, value in encoder.objects]), frame)


def test_a_lambda_says_what_it_needs_and_leaves_the_old_file(tmp_path):
    path = tmp_path / "fit.pkl"
    path.write_bytes(b"old")
    results = mq.MomentInequalityModel(lambda p, d: models.between(p, d), DATA, param_bounds=[(-9, 9)]).fit(
        n_boot=99
    )
    with pytest.raises(StorageError, match=r"moments is .*<lambda>.*top level.*remove_data=True"):
        results.save(path)
    assert path.read_bytes() == b"old"
    results.save(path, remove_data=True)
    assert_frame_equal(mq.load(path).conf_int(), results.conf_int())
    assert results.test_specification().pvalue > 0.5


def test_a_function_that_is_gone_or_changed_is_reported(monkeypatch):
    results = mq.MomentInequalityModel(shifted, DATA, param_bounds=[(-9, 9)]).fit()
    before, content = results.bounds, saved(results)
    monkeypatch.setattr(sys.modules[__name__], "SHIFT", 1.0)
    with pytest.warns(DataWarning, match="saved intervals were discarded"):
        assert_allclose(loaded(content).bounds, before - 1, atol=1e-5)
    monkeypatch.delattr(sys.modules[__name__], "shifted")
    with pytest.raises(StorageError, match=r"needs your own code for moments.*shifted"):
        loaded(content)


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    path = tmp_path / "fit.pkl"
    path.write_bytes(b"old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space left.*fit\.pkl"):
        finished("interval_ols").save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_newer_truncated_damaged_and_foreign_files(monkeypatch):
    content = saved(finished("interval_ols"))
    for length in (0, 1, 20, 100, len(content) // 2, len(content) - 1):
        with pytest.raises(StorageError, match="truncated or damaged"):
            loaded(content[:length])
    with pytest.raises(StorageError, match="truncated or damaged"):
        loaded(content[:900] + bytes([content[900] ^ 1]) + content[901:])
    with pytest.raises(StorageError, match="truncated or damaged"):
        loaded(content.replace(b"\n", b"\r\n"))
    for foreign in (b"lo,hi\n1,2\n", pickle.dumps(DATA), pickle.dumps({"a": 1})):
        with pytest.raises(StorageError, match="not a result that mominq saved"):
            loaded(foreign)
    with monkeypatch.context() as patch:
        patch.setattr(envelope, "VERSION", 4)
        newer = saved(finished("interval_ols"))
    with pytest.raises(StorageError, match=r"format version 4.*up to version 3\. Upgrade"):
        loaded(newer)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "entry_game"])
def test_removing_the_data_keeps_the_findings(name):
    results = loaded(saved(finished(name)))
    summary, interval, model = str(results.summary()), results.conf_int(), weakref.ref(results.model)
    results.remove_data()
    gc.collect()
    assert model() is None
    for each in (results, loaded(saved(results))):
        assert str(each.summary()) == summary
        assert_frame_equal(each.conf_int(), interval)
        with pytest.raises(NotAvailableError, match="remove_data"):
            each.conf_int_projection(alpha=0.2)


def test_a_file_without_data_does_not_grow_with_the_sample():
    small, large = (len(saved(fit("interval_ols", sample(n)), remove_data=True)) for n in (100, 20_000))
    assert large < 1.1 * small < 10_000


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.predict(DATA),
        lambda r: r.estimate_bounds(mq.derivative("x")),
        lambda r: r.estimate_bounds(slack=1),
        lambda r: r.test_shape("x >= 0"),
        lambda r: r.test_params([1, 0.5]),
        lambda r: r.confidence_set("x"),
        lambda r: r.conf_int_profile(),
        lambda r: r.conf_int_regularized(),
        lambda r: r.solution_set("x"),
        lambda r: r.studentized_moments([1, 0.5]),
    ],
)
def test_what_needs_the_data_says_so(ask):
    results = fit("interval_ols", DATA)
    projected = results.conf_int_projection("x", alpha=0.2)
    results.remove_data()
    assert_frame_equal(results.conf_int_projection("x", alpha=0.2), projected)
    with pytest.raises(NotAvailableError, match="remove_data"):
        ask(results)
