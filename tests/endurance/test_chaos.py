"""Random mixtures of faults in virtual time. `chaos/invariants.py` says what must hold after each.

A failure prints its faults. Add them to `KNOWN_MIXTURES` to play them again.
"""

from random import Random

import pytest

from tests.endurance.chaos.faults import KINDS, YEAR
from tests.endurance.chaos.scenario import Fault, play
from tests.support.endurance import SOAK

SEEDS = range(200 if SOAK else 3)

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


def random_fault(random):
    kind = random.choice(list(KINDS))
    return Fault(
        kind=kind,
        variant=random.choice(KINDS[kind].variants),
        after_s=random.choice([0.3, 4, 10, 27, 65, 140]),
        lasts_s=random.choice([0.4, 6, 35, 100, 230]),
        check_lead_s=random.choice([None, None, 15, 100]),
        restart_at=random.choice([None, None, None, "start", "middle", "end"]),
    )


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


def test_readings_whose_commit_a_full_disk_cannot_note_outlast_the_loss_of_a_database_server(postgres):
    faults = [Fault("full_disk", None, 75, 100, restart_at="end"), Fault("database_lost", "replaced", 27, 35)]
    record = play(faults, postgres.new_database(), has_ntp=True)
    ((_, destroyed),) = record.witness.destructions
    assert destroyed
    assert all(reply in record.stored for key in destroyed for reply in record.replies_for(key))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_the_invariants_hold_through_a_random_mixture(request, database, seed):
    # Hypothesis would draw runs of near copies, and a mixture takes too long to play for it to shrink one.
    random = Random(f"{database} {seed}")
    faults = [random_fault(random) for _ in range(random.randint(4, 10))]
    has_ntp = random.choice([False, True])
    print(f"{faults=}, {has_ntp=}")
    url = "sqlite:///station.db" if database == "sqlite" else request.getfixturevalue("postgres").new_database()
    play(faults, url, has_ntp)
