"""The worked example: its arithmetic is right, and the report gives the same results."""

import csv
import math
import re
import shutil
from decimal import Decimal
from pathlib import Path
from statistics import fmean

import pytest

STAFF = Path(__file__).parents[2] / "docs/staff"
PAGE = (STAFF / "worked-example.md").read_text().replace("−", "-")
# An indented line such as `u = √(0.5947² + 0.2326²) = 0.639`.
STEP = re.compile(r"^ {4}(\S.*?) += (.+) = (-?[\d.]+)$", re.MULTILINE)
RESULTS = {name: result for name, _, result in STEP.findall(PAGE)}


def to_the_last_digit(printed):
    return pytest.approx(float(printed), abs=0.5 * 10.0 ** Decimal(printed).as_tuple().exponent)


def calculate(formula):
    for sign, python in {"·": "*", "²": "**2", "⁴": "**4", "√3": "sqrt(3)", "√": "sqrt"}.items():
        formula = formula.replace(sign, python)
    return eval(formula, {"sqrt": math.sqrt})


def test_a_calculator_gives_each_result():
    steps = STEP.findall(PAGE)
    assert len(steps) == len(re.findall(r"^ {4}.*=", PAGE, re.MULTILINE)) > 20
    for name, formula, result in steps:
        assert calculate(formula) == to_the_last_digit(result), name


def test_the_table_of_checks_follows_from_the_file():
    with (STAFF / "example/checks.csv").open() as file:
        checks = [(float(row["zero"]), float(row["span"])) for row in csv.DictReader(file) if row["channel"] == "o3"]
    rows = [row.split() for row in re.findall(r"^ {4}\d+ (?:Mar|Apr|May) (.+)", PAGE, re.MULTILINE)]
    gains = [(span - zero) / 400 for zero, span in checks]
    assert [[float(cell) for cell in row[:3]] for row in rows] == [
        pytest.approx([*check, gain]) for check, gain in zip(checks, gains, strict=True)
    ]

    errors = []
    for index in range(1, len(checks) - 1):
        offset = (checks[index - 1][0] + checks[index + 1][0]) / 2
        gain = (gains[index - 1] + gains[index + 1]) / 2
        zero_error = (checks[index][0] - offset) / gain
        errors.append(zero_error + 40 * (gains[index] / gain - 1))
        expected = [offset, gain, zero_error, gain / gains[index] - 1, errors[-1]]
        assert expected == [to_the_last_digit(cell) for cell in rows[index][3:]]
    assert f"mean of e is {fmean(errors):.3f}" in PAGE
    assert f"root mean square of {math.sqrt(fmean(error**2 for error in errors)):.3f}" in PAGE


def test_the_costs_of_the_gap_follow_from_sliding_it():
    outage = range(6 * 24, 9 * 24)
    episode = range(18 * 24, 24 * 24)
    hours = {hour: 75 if hour in episode else 30 for hour in range(720) if hour not in outage}
    total = sum(hours.values())
    squares = {"ordinary": [], "episode": [], "edge": [], "overlap": []}
    for start in range(720):
        under = [hours[hour % 720] for hour in range(start, start + 72) if hour % 720 in hours]
        if len(under) < 36:
            continue
        place = {frozenset([30]): "ordinary", frozenset([75]): "episode"}.get(frozenset(under), "edge")
        if len(under) < 72:
            place = "overlap"
        rest = (total - sum(under)) / (len(hours) - len(under))
        squares[place].append(((fmean(under) - rest) * 0.1) ** 2)

    text = " ".join(PAGE.split())
    assert f"on data in {sum(map(len, squares.values()))} places" in text
    assert f"in {len(squares['ordinary'])} of them, and in the episode in {len(squares['episode'])}." in text
    assert f"in {len(squares['edge'])}, whose squared costs add up to {sum(squares['edge']):.1f}." in text
    assert f"in {len(squares['overlap'])}, which add {sum(squares['overlap']):.1f}." in text


def test_the_report_agrees_with_the_page(aqdaq, tmp_path):
    shutil.copytree(STAFF / "example", tmp_path, dirs_exist_ok=True)
    assert aqdaq("import", "hours.csv").status == 0
    assert aqdaq("import-checks", "checks.csv").status == 0
    (report,) = aqdaq("report", "--month", "2025-04", "--channel", "o3", "--format", "json").json()
    standard = report["iso11222"]
    correlated = report["correlated"]
    terms = {term["name"]: term["u"] for term in standard["terms"] + correlated["terms"]}

    reported = {
        "mean": report["mean"],
        "s²": report["s"] ** 2,
        "scatter": terms.pop("zero and span scatter"),
        "span gas": terms.pop("span gas photometer-2"),
        "zero gas": terms.pop("zero gas"),
        "lack of fit": terms.pop("lack of fit"),
        "u_M": standard["u_measurement"],
        "f_M": standard["dof_measurement"],
        "u_S": standard["u_coverage"],
        "u": standard["u"],
        "U": standard["expanded"],
        "correlated u_S": correlated["u_coverage"],
        "f_S": correlated["dof_coverage"],
        "correlated u_M": correlated["u_measurement"],
        "correlated u": correlated["u"],
        "correlated f": correlated["dof"],
        "correlated U": correlated["expanded"],
    }
    assert reported == {name: to_the_last_digit(RESULTS[name]) for name in reported}
    # These two come from the drift model, so the page takes them from the report.
    assert f"lists {terms.pop('drift between checks'):.3f} for drift" in PAGE
    assert f"known bias of {terms.pop('known bias, uncorrected'):.4f}" in PAGE
    assert terms == {}
