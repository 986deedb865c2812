import math
import shutil
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).with_name("examples")
CHECKS = "time,zero,span,span_reference\n"


@pytest.fixture
def calc(aqdaq, tmp_path):
    """Runs `aqdaq calc` beside the example files, after writing any others that are given."""
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)

    def run(command, **files):
        for name, text in files.items():
            (tmp_path / name.replace("_", ".")).write_text(text)
        return aqdaq("calc", *command.split())

    return run


def test_a_higher_confidence_takes_students_factor(calc):
    result = calc("time-average annex-a-hours.csv --budget budget-a.toml --confidence 0.99 --json").json()
    assert result["iso11222"]["k"] == pytest.approx(4.032143)
    assert result["start"] == "2000-01-01T00:00:00+01:00"


def test_rows_that_are_absent_or_out_of_order_count_as_empty_ones_do(calc):
    header, *rows = (EXAMPLES / "annex-a-hours.csv").read_text().splitlines()
    short = "\n".join([header, *(row for row in reversed(rows) if not row.endswith(","))])
    options = "--budget budget-b.toml --period month --json"
    assert (
        calc(f"time-average a.csv {options}", a_csv=short).json()
        == calc(f"time-average annex-a-hours.csv {options}").json()
    )


@pytest.mark.parametrize(
    ("options", "n_max"),
    [("--period day", [24] * 31), ("--period year", [8784]), ("--period day --to 2000-01-03", [24, 24])],
)
def test_any_calendar_period_is_cut_at_the_files_own_offset(calc, options, n_max):
    assert [each["n_max"] for each in calc(f"time-average annex-a-hours.csv {options} --json").json()] == n_max


@pytest.mark.parametrize("offset", ["+0100", "+01", ".000+01:00"])
def test_the_files_offset_is_found_however_it_is_written(calc, offset):
    hours = (EXAMPLES / "annex-a-hours.csv").read_text().replace("+01:00", offset)
    assert [each["n"] for each in calc("time-average a.csv --period month --json", a_csv=hours).json()] == [692]


def test_a_long_table_of_half_hours_gives_one_channels_mean(calc):
    table = "start,channel,value\n" + "".join(
        f"2026-01-01T{time},{name},{value}\n"
        for name, base in (("a", 1), ("b", 10))
        for time, value in (("00:00", base), ("00:30", 3 * base))
    )
    result = calc("time-average a.csv --channel b --to 2026-01-01T02:00 --json", a_csv=table).json()
    assert (result["n"], result["n_max"], result["mean"], result["iso11222"]["expanded"]) == (2, 4, 20, None)
    assert result["iso11222"]["u_coverage"] == pytest.approx(math.sqrt(0.5 * 200 / 2))
    assert "Name one" in calc("time-average a.csv").err


def test_an_adjustment_splits_the_drift_and_a_short_stretch_says_why_it_has_none(calc):
    first, second = calc("drift drift-checks.csv --adjusted 2000-01-10T00:00 --json").json()
    assert (first["checks"], first["channel"], second["checks"], second["drift_at"]) == (9, "no2", 5, None)
    assert "needs 8 checks" in second["reason"]


def test_a_suspect_response_is_named_by_its_line_and_can_be_excluded(calc):
    line = calc("calibration calibration.csv --json").json()["levels"][0]["suspect_line"]
    values = [float(row.split(",")[1]) for row in (EXAMPLES / "calibration.csv").read_text().splitlines()[1:11]]
    assert values[line - 2] == max(values, key=lambda value: abs(value - sum(values) / 10))
    assert f"--exclude {line}" in " ".join(calc("calibration calibration.csv").out.split())
    assert calc(f"calibration calibration.csv --exclude {line} --json").json()["levels"][0]["n"] == 9
    assert calc("calibration calibration-bent.csv").status == 1


@pytest.mark.parametrize("options", ["", "--switch 0 --switch 150"])
def test_the_response_time_is_that_of_the_slower_direction(calc, options):
    result = calc(f"response-time step.csv {options} --json").json()
    assert (result["rising"], result["response_time"]) == pytest.approx(
        [8 + tau * math.log(10) for tau in (10, 12)], abs=0.1
    )
    assert "at least 143 s" in " ".join(calc("response-time step.csv").out.split())


def test_each_influence_has_its_dependence_and_selectivity(calc):
    heat, ammonia = calc("influence influence.csv --at 100 --json").json()
    assert (heat["dependence_b0"], heat["dependence_b1"], heat["dependence_at"]) == pytest.approx((0.1, 0.001, 0.2))
    assert ammonia["selectivity"] == pytest.approx(50)
    assert "ammonia" in calc("influence influence.csv").out


def test_the_slowest_characteristic_sets_the_warm_up_time(calc):
    result = calc("warm-up warm-up.csv --json").json()
    assert (result["warm_up"], result["slowest"], result["characteristics"][0]["seconds"]) == (
        1800,
        "repeatability",
        1200,
    )
    assert "1800 s" in calc("warm-up warm-up.csv").out


def test_the_unattended_period_runs_to_the_last_check_in_limits(calc):
    checks = CHECKS + "".join(f"2026-01-{day:02}T00:00,0,{400 - 3 * day},400\n" for day in range(1, 12))
    assert calc("unattended a.csv --service 2025-12-31 --json", a_csv=checks).json()[0]["days"] == 6
    assert "at least 10.0 days" in calc("unattended a.csv --span-limit 10").out


def test_systematic_terms_are_worked_out_from_their_parts(calc):
    result = calc("error-budget method-parts.toml --json").json()
    expected = {"standards": 0.5, "instrument": 1, "calibration_curve": 4, "sampling": 3, "measurement": 1}
    assert (result["terms"], result["selective"]) == (pytest.approx(expected), True)
    assert result["s_mean_percent"] == pytest.approx(1.0554734)


def test_a_decision_states_its_rule_case_and_probability(calc):
    done = calc("conformity --value 39 --expanded 2 --upper 40 --rule proven-conformity")
    said = " ".join(done.out.split())
    assert done.status == 1
    assert all(part in said for part in ("undecided", "proven-conformity", "Case 2", "84.1 %"))


HOURS = "time,no2\n2026-01-01T00:00,1\n2026-01-01T01:00,2\n2026-01-01T02:00,2\n"
BUDGET = "time-average annex-a-hours.csv --budget b.toml"
METHOD = "observations = [1, 2, 3, 4, 5]\n[systematic_percent]\n"


@pytest.mark.parametrize(
    ("command", "text", "said"),
    [
        (BUDGET, "[[part]]\nu = -1", "line 2: part[1].u: a standard uncertainty cannot be negative"),
        (BUDGET, "[[part]]\nu = nan", "part[1].u"),
        (BUDGET, "[[part]]\nrandom = 1", "needs the non-random uncertainty"),
        (BUDGET, "[[part]]\nu = 1\nrandom = 1", "not split"),
        (BUDGET, "[[part]]\nu_relative = 5", "write 0.05"),
        (BUDGET, "[[part]]\nnon_randm = 1", "Did you mean 'non_random'"),
        (BUDGET, "[[part]]\nu = 1\n[[part]]\nu = 2", "b.toml: part 2 must start after part 1"),
        (BUDGET, "[[part]]\nu = 1\nfrom = 12:00:00", "must be a date or a time"),
        ("time-average a.csv", HOURS + "2026-01-01T01:00,3\n", "line 3 has the same time"),
        ("time-average a.csv", HOURS + "2026-01-01T02:20,3\n", "needs equal intervals"),
        ("time-average a.csv --from 2026-02 --to 2026-03", HOURS, "holds no result"),
        ("time-average a.csv --confidence 95", HOURS, "such as 0.95"),
        ("time-average a.csv --interval 1ms", HOURS, "over 5,000,000 intervals"),
        ("drift a.csv", CHECKS + "2026-01-01T00:00,0,0,0\n", "line 2: the span reference 0 is not above"),
        ("drift a.csv", "time,zero,span\n2026-01-01T00:00,0,400\n", "--span-reference"),
        ("drift drift-checks.csv --at nan", "", "finite"),
        (
            "calibration a.csv",
            "reference,response\n" + "5,1\n5,2\n" * 6,
            "a.csv: ISO 9169 6.2.1 needs at least 5 levels",
        ),
        ("calibration calibration.csv --exclude 1", "", "holds no response"),
        ("response-time a.csv", "seconds,value\n" + "".join(f"{t},{t}\n" for t in range(40)), "no step gives"),
        ("response-time a.csv", "seconds,value\n" + "".join(f"{t},{t}\n" for t in range(5, 40)), "needs a step"),
        ("warm-up a.csv", "seconds,value\n0,1\n", "needs a tolerance"),
        ("error-budget b.toml", METHOD + "sampling = -2", "cannot be negative"),
        ("error-budget b.toml", METHOD + 'sampling = "2%"', "must be a number in percent"),
        ("error-budget b.toml", METHOD + "sampling = { flow = { amount = 2 } }", "no known kind of part"),
        ("error-budget b.toml", METHOD, "at least one systematic term"),
        ("error-budget b.toml", METHOD.replace(", 5", "") + "sampling = 2", "5 to 10 observations"),
        ("error-budget absent.toml", "", "cannot be read"),
    ],
)
def test_bad_input_gets_one_message_with_the_cause(calc, command, text, said):
    done = calc(command, a_csv=text, b_toml=text)
    assert (done.status, done.out) == (2, "")
    assert said in done.err
