"""Names stay plain text in every format, and results stand side by side honestly."""

import csv
import io
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mominq as mq
from mominq.exceptions import EmptySetWarning, InputError
from mominq.results._cells import latex

from .fits import AWKWARD, box, brackets, regression


@pytest.fixture(scope="module")
def awkward():
    return box([-2, 0, 1], [-1, 1, 2], AWKWARD, restrictions="100% <= 5")


@pytest.fixture(scope="module", params=["summary", "summary_col"])
def table(request, awkward):
    title = "@cost <b> $1 & $2"
    return (
        awkward.summary(title=title) if request.param == "summary" else mq.summary_col([awkward], title=title)
    )


@pytest.fixture(scope="module")
def ols():
    return smf.ols("y ~ x + g", brackets()).fit(cov_type="HC0")


def column(table, number):
    """The two lines of each row, by label."""
    rows = table.sections[0]
    return {
        above[0]: (above[number], below[number]) for above, below in zip(rows[::2], rows[1::2], strict=True)
    }


def test_html_reads_back_as_the_same_text(table):
    root = ElementTree.fromstring(table.as_html())
    assert {*AWKWARD, table.title} <= {"".join(cell.itertext()) for cell in root.iter()}
    assert not {"i", "b"} & {element.tag for element in root.iter()}


def test_csv_is_rectangular_and_holds_no_formula(table):
    rows = list(csv.reader(io.StringIO(table.as_csv())))
    assert len({len(row) for row in rows}) == 1
    assert {"a_b & <i>", "100%", "'=1+1", "'" + table.title} <= {row[0] for row in rows}


def test_csv_keeps_negative_numbers_as_numbers_in_full(awkward):
    row = next(row for row in csv.reader(io.StringIO(awkward.summary().as_csv())) if row[0] == AWKWARD[0])
    assert list(map(float, row[3:5])) == awkward.conf_int().iloc[0].tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a_b & <i>", r"a\_b \& $<$i$>$"),
        ("100%", r"100\%"),
        (r"\input{x}", r"\textbackslash{}input\{x\}"),
        ("x >= -1", r"x $\geq$ $-$1"),
        ("[a]--b", r"{[}a{]}-\/-b"),
        ("λ", r"$\lambda$"),
    ],
)
def test_latex_escapes(text, expected):
    assert latex(text) == expected


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs LaTeX and poppler"
)
def test_latex_compiles_fits_the_page_and_prints_the_names(table, tmp_path):
    body = "".join(table.as_latex(environment=kind) for kind in ("table", "longtable", "tabular"))
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text(start + body + r"\end{document}", encoding="utf-8")

    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, encoding="utf-8").stdout

    assert "Overfull" not in run("pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex")
    page = run("pdftotext", "-layout", "t.pdf", "-")
    assert page.count("=1+1") == page.count("& <i>") == 3


def test_bounds_stand_over_intervals_beside_ordinary_estimates(ols):
    res = regression()
    table = mq.summary_col({"OLS": ols, "Bounds": res}, alpha=0.1)
    assert column(table, 1)["x"] == (
        f"{ols.params.x:.3f}",
        "({:.3f}, {:.3f})".format(*ols.conf_int(0.1).loc["x"]),
    )
    assert column(table, 2)["x"] == (
        "[{:.3f}, {:.3f}]".format(*res.bounds.loc["x"]),
        "({:.3f}, {:.3f})".format(*res.conf_int(0.1).loc["x"]),
    )
    assert column(table, 1)["w"] == column(table, 2)["g[T.b]"] == ("", "")
    assert table.header[1] == ["", "OLS", "Bounds"]
    assert "*" not in str(table)
    assert any(note.startswith("(1)") and "HC0" in note for note in table.notes)
    assert any(note.startswith("(2)") and "Imbens" in note for note in table.notes)


def test_a_target_chooses_orders_and_labels_the_rows(ols):
    target = {"Wealth": "w", "Group b": "g[T.b]", "Slope": "x", "Step": mq.difference({"x": 2}, {"x": 1})}
    table = mq.summary_col([ols, regression()], target=target)
    ordinary, ours = column(table, 1), column(table, 2)
    assert list(ours) == list(target)
    assert ours["Step"] == ours["Slope"]
    assert [label for label, cells in ordinary.items() if any(cells)] == ["Group b", "Slope"]


def test_each_column_may_have_its_own_method_and_lines_at_the_foot(awkward, ols):
    table = mq.summary_col(
        [awkward, awkward, ols],
        method=["projection", "profile", "auto"],
        info_dict={"R2": lambda r: r.rsquared},
    )
    foot = {row[0]: row[1:] for row in table.sections[1]}
    assert foot["Interval"] == ["projection", "profile", "Wald"]
    assert foot["Observations"] == ["400", "400", "300"]
    assert foot["R2"] == ["", "", f"{ols.rsquared:.3f}"]


def test_an_ordinary_result_from_arrays_is_named_by_its_model():
    data = brackets()
    logit = sm.Logit((data.y > 3).to_numpy(), sm.add_constant(data.x.to_numpy())).fit(disp=0)
    assert column(mq.summary_col(logit), 1)["x1"][0] == f"{logit.params[1]:.3f}"


def test_a_rejected_column_is_empty_and_explained():
    with pytest.warns(EmptySetWarning):
        table = mq.summary_col([box([0], [1]), box([1], [0])])
    assert column(table, 2)["a"][1] == "(empty)"
    assert any(note.startswith("(2)") and "rejected" in note for note in table.notes)


def test_bad_arguments_say_why(awkward, ols):
    for results, options, message in [
        ([], {}, "empty"),
        ([awkward.model], {}, "fit"),
        ([awkward], {"model_names": ["a", "b"]}, "model_names"),
        ([ols], {"target": ["x", "wealth"]}, "wealth"),
    ]:
        with pytest.raises(InputError, match=message):
            mq.summary_col(results, **options)


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("b:.1f* (ci95l:.1f, ci95u:.1f)", "[2.0, 3.0] (1.9, 3.1)"), ("b", "[2.000, 3.000]")],
)
def test_maketables_prints_both_bounds_and_no_stars(cell, expected, ols):
    maketables = pytest.importorskip("maketables")
    frame = maketables.ETable([ols, box([0, 2], [1, 3])], coef_fmt=cell).df
    assert " ".join(frame.loc[("coef", "b")].iloc[1].split()) == expected


def test_an_ordinary_column_shows_its_design_and_a_name_however_spaced():
    data = brackets().assign(cluster=lambda d: d.index % 40)
    ordinary = smf.wls("y ~ x + I(x**2)", data, weights=1 + data.x).fit(
        cov_type="cluster", cov_kwds={"groups": data.cluster}
    )
    fits = [ordinary, regression("lo + hi ~ x + I(x**2)"), regression()]
    (row, _, linear, _), foot = mq.summary_col(fits, target="I(x**2), x").sections
    assert all(linear)
    assert float(row[1]) == pytest.approx(ordinary.params["I(x ** 2)"], abs=1e-3)
    assert row[2].startswith("[")
    assert not row[3]
    assert ["Clusters", "40", "", ""] in foot
    assert ["Weighted", "yes", "", ""] in foot
