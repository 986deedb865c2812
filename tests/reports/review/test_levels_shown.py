"""The commands of a review, and the level in documents and in the regulators' files."""

import csv
import io
import shlex

import pytest

from tests.support.review import fill_march, sign
from tests.support.stations import OZONE

CODES = """
[exports.aqs]
site = "06-059-0007"
channels.o3.method = "047"
[exports.eea]
eoi_code = "ES1638A"
channels.o3.sampling_point = "SP_1"
"""
MARCH = ("--month", "2025-03")


def test_a_month_is_reviewed_signed_and_reopened_by_commands_and_each_revision_is_kept(sqlite_bench, aqdaq):
    fill_march(sqlite_bench.configure(OZONE), ["o3"], lambda day: 320 if day == 10 else 400)
    sqlite_bench.close()
    verify = ("sign-off", *MARCH, "--level", "verified", "--reason", "monthly review")

    (question,) = aqdaq("review", *MARCH, "--json").json()
    assert [question[key] for key in ("channel", "kind", "from", "to")] == [
        *("o3", "failed-check"),
        *("2025-03-09T12:00:00+01:00", "2025-03-11T12:00:00+01:00"),
    ]
    assert "--as void" in aqdaq("review", *MARCH).out
    assert aqdaq(*verify).status == 1
    _, *void = shlex.split(question["actions"][0]["command"])
    assert aqdaq(*void, "--reason", "empty cylinder").status == 0
    assert "Nothing is left to decide" in aqdaq("review", *MARCH).out
    assert aqdaq(*verify, "--dry-run").status == 0
    assert "Status: Unreviewed, nobody has signed it off." in aqdaq("report", *MARCH).out
    assert aqdaq(*verify).status == 0
    signed = aqdaq("report", *MARCH, "--format", "json").json()

    invalidate = ("annotate", "o3", "--from", "2025-03-03", "--to", "2025-03-04", "--as", "invalid", "--reason", "x")
    refused = aqdaq(*invalidate)
    assert (refused.status, "aqdaq reopen --month 2025-03" in refused.err) == (1, True)
    assert aqdaq("reopen", *MARCH, "--reason", "audit").status == 0
    assert aqdaq(*invalidate).status == 0
    assert aqdaq("report", *MARCH, "--format", "json").json()[0]["n"] == 720
    assert aqdaq("report", *MARCH, "--format", "json", "--revision", 1).json() == signed

    for arguments, message in [
        (("report", *MARCH, "--revision", 9), "has no revision 9. The latest is 3."),
        (("report", *MARCH, "--revision", 1, "--unit", "ppm"), "Leave the unit out"),
        (("report", "--month", "2025-03..2025-04", "--revision", 1), "Give one month"),
        (("reopen", "--month", "March", "--reason", "x"), "--month: 'March' is not a month"),
        ((*verify, "--channel", "o4"), "there is no channel 'o4'"),
    ]:
        done = aqdaq(*arguments)
        assert (done.status, message in done.err) == (2, True), done.err


@pytest.mark.parametrize(("level", "verification", "data_status"), [("verified", "2", "0"), ("ratified", "1", "1")])
def test_documents_and_exports_carry_the_level(sqlite_bench, aqdaq, level, verification, data_status):
    bench = sqlite_bench.configure(OZONE + CODES)
    fill_march(bench, ["o3"])
    bench.measure("o3", "2025-04-01", [40.0] * 60)
    sign(bench, level, who="<b>ada</b>")
    bench.close()

    def column(form, name):
        done = aqdaq("export", "hour", "--from", "2025-03-31T23:00", "--format", form)
        return [row[name] for row in csv.DictReader(io.StringIO(done.out))]

    assert column("eea", "Verification") == [verification, "3"]
    assert column("aqcsv", "data_status") == [data_status, "0"]
    page = aqdaq("report", *MARCH, "--format", "html").out
    assert f"o3: {level} by &lt;b&gt;ada&lt;/b&gt; on 2026-06-15 13:00: monthly review" in page
    assert level.capitalize() in page
    assert "Final" not in page
    assert "Status: Provisional" not in aqdaq("report", *MARCH).out
    assert "Status: Partly unreviewed" in aqdaq("report", "--month", "2025-03..2025-04").out
