"""NASA Ames 1001 files as EBAS writes them."""

import pytest

from aqdaq.errors import InputError
from aqdaq.flags import Flag
from tests.support.exchange import parse, save
from tests.support.layouts import IN_PPB, NO2_UG_PER_PPB, O3_UG_PER_PPB, OZONE, SAVED_FORMS, ames, saved_as


def read(tmp_path, text, **options):
    return parse(save(tmp_path, text), IN_PPB, **options)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_the_means_are_read_in_utc_however_the_file_was_saved(tmp_path, form):
    variables = (
        "ozone, nmol/mol, Statistics=maximum",
        'ozone, nmol/mol, Statistics=arithmetic mean, "Comment=Not Statistics=stddev, as before"',
        "ozone, nmol/mol, Statistics=stddev",
        "numflag, no unit",
    )
    records = ["50.5 31.5 2.5 0.000000", "50.5 32.5 2.5 0.460000", "999.9 999.9 999.9 0.999000", "50.5 1.250 2.5 0.100"]
    parsed = parse(saved_as(tmp_path, form, ames(variables, records)), IN_PPB)
    assert parsed.valid("o3") == {"2023-03-01T00:00": 31.5, "2023-03-01T03:00": 1.25}
    assert (parsed.summary.channels["o3"].invalid, parsed.summary.channels["o3"].missing) == (1, 1)


@pytest.mark.parametrize(
    ("numflag", "flags"),
    [
        ("0.000", 0),
        ("0.559", 0),
        ("0.456", Flag.INVALID),
        ("0.559456", Flag.INVALID),
        ("0.456100", 0),
        ("0.147", Flag.BELOW_DETECTION),
        ("0.682", Flag.ZERO | Flag.SPAN),
        ("0.999", Flag.INVALID),
    ],
)
def test_a_value_takes_all_its_flags_and_100_overrides_the_invalid_ones(tmp_path, numflag, flags):
    readings = read(tmp_path, ames(OZONE, [f"30.0 {numflag}"])).readings["o3"]
    assert readings["flags"].tolist() == [flags | Flag.IMPORTED | Flag.PRECORRECTED]


def test_a_flag_that_is_not_known_is_asked_about_and_the_advice_works(tmp_path):
    text = ames(OZONE, ["30.0 0.559123", "31.0 0.000"])
    with pytest.raises(InputError, match=r"line 20.*flag '123' is not known. Add --valid '123' or --invalid '123'"):
        read(tmp_path, text)
    assert read(tmp_path, text, valid=("123",)).values("o3") == [30, 31]
    assert read(tmp_path, text, invalid=("123",)).values("o3") == [31]


def test_each_gas_has_the_flags_that_follow_it(tmp_path):
    variables = ("nitrogen_monoxide, nmol/mol", "numflag, no unit", "nitrogen_dioxide, nmol/mol", "numflag, no unit")
    parsed = read(tmp_path, ames(variables, ["1.0 0.456 2.0 0.000", "3.0 0.000 4.0 0.456"]))
    assert (parsed.values("no"), parsed.values("no2")) == ([3], [2])


def test_of_one_gas_in_two_units_that_of_the_channel_is_taken(tmp_path):
    text = ames(("ozone, ug/m3", *OZONE), ["60.0 30.1 0.000"])
    assert read(tmp_path, text).values("o3") == [30.1]


@pytest.mark.parametrize(
    ("variable", "channel", "ppb"),
    [
        ("ozone, ug/m3", "o3", 60 / O3_UG_PER_PPB),
        ("ozone, ug/m3, Volume std. temperature=273.15 K", "o3", 60 / O3_UG_PER_PPB * 273.15 / 293.15),
        ("nitrogen_dioxide, ug N/m3", "no2", 60 * 46.0055 / 14.0067 / NO2_UG_PER_PPB),
        ("nitrogen_monoxide, pmol/mol", "no", 0.06),
    ],
)
def test_units_and_their_conditions(tmp_path, variable, channel, ppb):
    assert read(tmp_path, ames([variable], ["60.0"])).values(channel) == pytest.approx([ppb], rel=1e-5)


def test_a_cubic_metre_at_ambient_conditions_is_not_guessed(tmp_path):
    text = ames(["ozone, ug/m3"], ["60.0"], comments=["Volume std. temperature: ambient"])
    with pytest.raises(InputError, match="--unit 'o3=UNIT'"):
        read(tmp_path, text)


def test_a_value_is_scaled_after_its_code_for_no_data_is_looked_for(tmp_path):
    assert read(tmp_path, ames(OZONE, ["305 0.000", "999.9 0.000"], scales="1 0.1 1")).values("o3") == [30.5]


def test_level_0_is_raw(tmp_path):
    readings = read(tmp_path, ames(OZONE, ["30.0 0.000"], comments=["Data level: 0"])).readings["o3"]
    assert readings["flags"].tolist() == [Flag.IMPORTED]


def test_no_record_is_lost_under_a_header_that_was_shortened(tmp_path):
    text = ames(OZONE, ["30.0 0.000", "31.0 0.000"]).replace("Timezone:   UTC\n", "")
    assert read(tmp_path, text).values("o3") == [30, 31]


def test_a_damaged_record_is_refused_and_can_be_left_out(tmp_path):
    text = ames(OZONE, ["30.0", "31.0 0.000"])
    with pytest.raises(InputError, match=r"line 20: it is not a record of 4 numbers.*--skip-bad-rows"):
        read(tmp_path, text)
    parsed = read(tmp_path, text, skip_bad_rows=True)
    assert parsed.values("o3") == [31]
    assert parsed.summary.left_out.sentences() == ["rows that are damaged: 1 (line 20)"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ames(OZONE, ["30.0 0.000"]) * 2, "line 21: a second NASA Ames file starts here"),
        (ames(OZONE, []), "has a header but no rows"),
        (ames(["ozone, nmol/mol"], ["30.0"], ["Statistics: maximum"]), "no arithmetic mean, only 'ozone maximum"),
        (ames(OZONE, ["30.0 0.000"], scales="1 1"), "line 11: NASA Ames has a scale factor for each variable"),
        (ames(OZONE, ["30.0 0.000"], ["Timezone: ship"]), "'ship' is not known. Give it with --timezone"),
        (ames(OZONE, ["30.0 0.000"]).replace("2023 01 01", "2023 13 01"), "line 7: NASA Ames has its reference date"),
        (ames(OZONE, ["30.0 0.000"]).replace("from file reference point", "since 2006"), "as EBAS writes them"),
    ],
    ids=["joined", "empty", "no mean", "scales", "zone", "date", "another time axis"],
)
def test_a_refusal_names_its_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
