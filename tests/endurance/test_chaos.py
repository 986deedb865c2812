"""Random mixtures of faults in virtual time. `chaos/invariants.py` says what must hold after each.

A failure prints its faults. Add them to `KNOWN_MIXTURES` to play them again.
"""

from collections import Counter

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.internal.conjecture import providers

from tests.endurance.chaos.faults import KINDS, YEAR
from tests.endurance.chaos.scenario import Fault, play
from tests.support.endurance import SOAK

MIXTURES = 200 if SOAK else 3

#: These have every kind of fault between them, so that the short run leaves none to chance.
KNOWN_MIXTURES = {
    "wires": [
        Fault("silence", "nox", 0, 200),
        Fault("no_data", "ozone", 4, 35),
        Fault("impossible_value", ("ozone", 4294967295.0), 40, 35),
        Fault("flow_fault", "ozone", 160, 35, restart_at="middle"),
    ],
    "test gas": [
        Fault("lost_return_to_sample", "ozone", 0, 150, check_lead_s=100),
        Fault("empty_cylinder", "nox", 0, 35),
        Fault("outage", "kill", 4, 6),
        Fault("own_timer", ("valves", "span"), 100, 100, restart_at="middle"),
    ],
    "edits": [
        Fault("maintenance", "ozone", 0, 200),
        Fault("rename", "ozone", 4, 100, check_lead_s=15, restart_at="start"),
        Fault("removal", "valves", 27, 35),
        Fault("typo", None, 100, 35, restart_at="middle"),
    ],
    "storage": [
        Fault("database_lost", "replaced", 0, 150),
        Fault("database_away", None, 140, 100, restart_at="middle"),
        Fault("full_disk", None, 65, 160),
    ],
    "glitch": [Fault("wrong_clock", 9 * YEAR, 0, 35, check_lead_s=15), Fault("wrong_clock", -90_000, 100, 35)],
    "clock ahead, and put right while stopped": [
        Fault("wrong_clock", 9 * YEAR, 0, 100, restart_at="end"),
        Fault("clock_accept", None, 100, 100),
    ],
    "clock steps forward around a restart in a recovery": [
        Fault("removal", "nox", 144, 6, check_lead_s=15),
        Fault("clock_accept", None, 4, 6, restart_at="end"),
        Fault("wrong_clock", 720_000, 31, 0.4, restart_at="start"),
    ],
}


def faults_of(kind):
    return st.builds(
        Fault,
        kind=st.just(kind),
        variant=st.sampled_from(KINDS[kind].variants),
        after_s=st.sampled_from([10, 0.3, 4, 27, 65, 140]),
        lasts_s=st.sampled_from([35, 0.4, 6, 100, 230]),
        check_lead_s=st.sampled_from([None, None, 15, 100]),
        restart_at=st.sampled_from([None, None, None, "start", "middle", "end"]),
    )


mixtures = st.lists(st.sampled_from(list(KINDS)).flatmap(faults_of), min_size=4, max_size=10)


@pytest.fixture
def new_url(database_url, request):
    if database_url.startswith("sqlite"):
        return lambda: database_url
    return request.getfixturevalue("postgres").new_database


@pytest.fixture(autouse=True)
def _quiet_log(caplog):
    caplog.set_level("CRITICAL")


def test_the_known_mixtures_have_every_kind_of_fault():
    assert {fault.kind for faults in KNOWN_MIXTURES.values() for fault in faults} == KINDS.keys()


@pytest.mark.parametrize("name", KNOWN_MIXTURES)
def test_the_invariants_hold_through_a_known_mixture(name):
    play(KNOWN_MIXTURES[name], "sqlite:///station.db", has_ntp=False)


def test_a_start_on_a_full_disk_does_not_hide_the_loss_of_a_database_server(postgres):
    faults = [
        Fault("full_disk", None, 0, 35, restart_at="middle"),
        Fault("database_lost", "emptied", 30, 6, restart_at="end"),
    ]
    record = play(faults, postgres.new_database(), has_ntp=True)
    ((_, destroyed),) = record.witness.destructions
    assert destroyed


def test_the_invariants_hold_through_random_mixtures_of_faults(new_url, monkeypatch):
    # Hypothesis also draws the numbers that it finds in our source, so any commit would change the mixtures.
    monkeypatch.setattr(providers, "_get_local_constants", providers.Constants)
    totals = Counter()

    # Shrinking plays hundreds of mixtures.
    @settings(max_examples=MIXTURES, phases=list(Phase) if SOAK else [Phase.generate])
    @given(faults=mixtures, has_ntp=st.booleans())
    def holds(faults, has_ntp):
        record = play(faults, new_url(), has_ntp)
        totals.update(mixtures=1, faults=len(faults), sent=len(record.witness.replies), stored=len(record.stored))

    holds()
    print(dict(totals))
