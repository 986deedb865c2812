import json
from dataclasses import replace

import pytest

from aqdaq.metrology.correction import Gas
from aqdaq.processing.edits import Recompute
from aqdaq.store.db.check_rows import parse_checks
from aqdaq.store.records import Check, ReplacedSpan, with_verdict
from aqdaq.store.spool.format import SpoolBatch, note_record

#: As release 0.1.0 wrote it to the database, the spool and the state file. It did not judge the QC level.
OLD = """{"time": 1767225600000, "channel": "o3", "zero": 0.0, "span": 400.0,
"zero_gas": {"value": 0.0, "u": null, "dof": null, "id": null},
"span_gas": {"value": 400.0, "u": null, "dof": null, "id": null}, "tolerance": {"zero": 4.0, "slope": 0.05},
"who": "ada", "instrument": null, "imported_by": 2, "started": null, "interruption": null, "defect": null,
"decision": null, "response_up": null, "response_down": null,
"levels": [{"gas": "qc", "purpose": "qc", "reference": 60.0, "responses": [45.0]}], "converter_efficiency": null}"""
CHECK = Check.from_json(json.loads(OLD))
SHORT = "the zero window has 22 of 30 readings (it needs 3, and 75%)"
UNSETTLED = "the span response had not settled: it moved by +30 (limit 20)"


def test_an_old_check_keeps_its_verdict_until_a_recompute(bench):
    bench.configure('[channels.o3]\ngas = "O3"\nunit = "ppb"\nspan = { value = 400 }')
    bench.ingest(SpoolBatch(checks=[CHECK]))
    with bench.reader() as reader:
        assert [(check.verdict, check.role, check.usable) for check in reader.checks("o3")] == [
            ("pass", "calibration", True)
        ]
    bench.edit(Recompute())
    with bench.reader() as reader:
        assert [check.verdict for check in reader.checks("o3")] == ["fail"]


@pytest.mark.parametrize(
    ("changes", "verdict", "lacks_readings"),
    [
        ({}, "pass", False),
        ({"span": 100.0}, "fail", False),
        ({"defect": SHORT}, "fail", True),
        ({"defect": f"{SHORT}; {SHORT.replace('zero', 'span')}"}, "fail", True),
        ({"defect": UNSETTLED}, "fail", False),
        ({"defect": f"{SHORT}; {UNSETTLED}"}, "fail", False),
        ({"span": None}, "fail", True),
        ({"span": None, "zero_only": True}, "pass", False),
        ({"span": None, "zero": 13.0, "zero_only": True}, "fail", False),
        ({"span": None, "interruption": "aborted by ada"}, "aborted", False),
        ({"qc_defect": SHORT}, "warn", False),
    ],
)
def test_a_lack_of_readings_is_told_from_a_fault_and_from_a_zero_only_check(changes, verdict, lacks_readings):
    check = with_verdict(replace(CHECK, **changes))
    assert (check.verdict, check.lacks_readings) == (verdict, lacks_readings)


def test_a_stored_verdict_is_read_and_not_worked_out_again():
    stored = json.loads(OLD) | {"verdict": "warn", "reason": "as it was judged then"}
    check = Check.from_json(stored)
    assert (check.verdict, check.reason) == ("warn", "as it was judged then")


@pytest.mark.parametrize(
    "changes",
    [
        {"time": CHECK.time + 1, "span": 100.0, "who": "bo", "decision": "void"},
        {"zero_gas": Gas(0.0, u=0.1)},
        {"span_gas": Gas(400.0, id="CC-2")},
        {"tolerance": replace(CHECK.tolerance, zero=2.0)},
        {"levels": ()},
        {"replaced_span": ReplacedSpan(Gas(390.0), CHECK.tolerance)},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_checks_that_are_read_together_keep_what_differs_between_them(changes):
    other = with_verdict(replace(CHECK, **changes))
    usual_text = json.dumps(CHECK.to_json())
    other_text = json.dumps(other.to_json())

    read = parse_checks([usual_text, other_text, other_text, OLD, OLD, usual_text, usual_text])

    assert read == [CHECK, other, other, CHECK, CHECK, CHECK, CHECK]
    assert [check.point for check in read[:3]] == [CHECK.point, other.point, other.point]
    assert parse_checks([]) == []


def test_checks_that_are_read_together_miss_nothing_that_the_constructor_does():
    text = json.dumps(CHECK.to_json())
    constructed, copied = parse_checks([text, text])
    assert vars(copied) == vars(constructed)
    assert not hasattr(Check, "__post_init__")


def test_a_check_that_was_changed_after_it_was_judged_cannot_be_stored(bench):
    bench.configure('[channels.o3]\ngas = "O3"\nunit = "ppb"\nspan = { value = 400 }')
    stale = replace(CHECK, span=100.0)
    with pytest.raises(ValueError, match="has the verdict pass, but its values give fail"):
        note_record(stale)
    with pytest.raises(ValueError, match="has the verdict pass, but its values give fail"):
        bench.ingest(SpoolBatch(checks=[stale]))
    with bench.reader() as reader:
        assert reader.checks("o3") == []
