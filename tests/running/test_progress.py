"""The progress bar, and Ctrl-C."""

import sys

import pytest
from pandas.testing import assert_frame_equal

import mominq as mq
from mominq import _running
from mominq.results import _work
from tests.properties.models import MODELS, between, sample

DATA = sample()


@pytest.mark.parametrize(
    ("progress", "terminal", "notebook", "shown"),
    [
        (None, False, False, False),
        (None, True, False, True),
        (None, False, True, True),
        (False, True, False, False),
        (True, False, False, True),
    ],
)
def test_the_bar_shows_only_to_a_person_or_on_request(
    progress, terminal, notebook, shown, capsys, monkeypatch
):
    monkeypatch.setattr(_running, "_SECONDS_BEFORE_BAR", 0)
    for stream in (sys.stdout, sys.stderr):
        monkeypatch.setattr(stream, "isatty", lambda: terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    MODELS["LinearMomentModel"](DATA).fit(n_boot=99, progress=progress).conf_int()
    out, err = capsys.readouterr()
    assert not out
    assert "Projection" in err if shown else not err


@pytest.mark.parametrize("method", ["conf_int_projection", "conf_int_profile"])
def test_ctrl_c_keeps_what_was_finished(method, monkeypatch):
    state = {"calls": 0, "interrupt at": None}

    def moments(params, data):
        state["calls"] += 1
        if state["calls"] == state["interrupt at"]:
            raise KeyboardInterrupt
        return between(params, data)

    def start():
        results = mq.MomentInequalityModel(moments, data, param_bounds={"a": (-9, 9)}).fit(n_boot=39)
        state["calls"] = 0
        return lambda: getattr(results, method)(["a", "2*a"])

    data = {name: DATA[name].to_numpy() for name in ("lo", "hi")}
    expected = start()()
    whole = state["calls"]
    compute = start()
    state["interrupt at"] = whole - 1
    with pytest.raises(KeyboardInterrupt):
        compute()
    left = []
    monkeypatch.setattr(
        _work, "run", lambda jobs, **options: left.extend(jobs) or _running.run(jobs, **options)
    )
    assert_frame_equal(compute(), expected, check_exact=True)
    assert len(left) == 1
