"""Each format's names, units and codes, coming in."""

import datetime
from decimal import Decimal

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError
from aqdaq.flags import Flag, flag_words
from aqdaq.timebase import MINUTE
from tests.support.exchange import parse, save

NO2_UG_PER_PPB, O3_UG_PER_PPB = 1.9125, 1.9953  # at 20 °C


def two_rows(header, cells="10"):
    return f"time,{header}\n2024-01-20 00:00,{cells}\n2024-01-20 01:00,{cells}\n"


def words(parsed, channel):
    return [
        "|".join(flag_words(flags & ~int(Flag.IMPORTED | Flag.PRECORRECTED)))
        for flags in parsed.readings[channel]["flags"].tolist()
    ]


@pytest.mark.parametrize(
    "name", ["NO2", "NO₂", "no_2", "Nitrogen dioxide", "NO2(GT)", "NO2_Avg", "NO2 [ppb]", "no2_ppb"]
)
def test_a_substance_is_known_by_its_names(tmp_path, name):
    assert parse(save(tmp_path, two_rows(name))).values("no2") == [10, 10]


def test_a_spread_or_a_maximum_is_not_taken_for_the_value(tmp_path):
    parsed = parse(save(tmp_path, two_rows("NO2 (max),NO2_Std,CO", "1,2,3")))
    assert list(parsed.readings) == ["co"]
    assert list(parsed.summary.skipped) == ["NO2 (max)", "NO2_Std"]


def test_a_substance_that_two_channels_measure_needs_a_map(tmp_path):
    channels = dict.fromkeys(("roof", "kerb"), ChannelSettings(gas="NO2", unit="ppb"))
    with pytest.raises(InputError, match=r"'roof', 'kerb'.*--map"):
        parse(save(tmp_path, two_rows("NO2")), channels)


def test_a_map_takes_only_what_it_names_and_must_fit_the_file(tmp_path):
    path = save(tmp_path, two_rows("NO2,CO", "1,2"))
    assert list(parse(path, map={"no2": "no"}).readings) == ["no"]
    with pytest.raises(InputError, match="--map names 'SO2'"):
        parse(path, map={"NO2": "no2", "SO2": "co"})
    with pytest.raises(InputError, match="no channel 'n02'"):
        parse(path, map={"NO2": "n02"})


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (two_rows("NO2 (µg/m³)"), {}),
        (two_rows("NO2 in ug m-3"), {}),
        (two_rows("NO2 (Âµg/mÂ³)"), {}),
        (two_rows("NO2\n,µg/m3"), {}),
        ("All values in µg/m³\n" + two_rows("NO2,temperature", "10,20"), {}),
        (two_rows("NO2,unit", "10,ug.m-3"), {}),
        (two_rows("CO,CO unit,NO2,NO2 unit", "1,ppm,0.01,mg/m3"), {}),
        (two_rows("parameter,value,units", "no2,10,Micrograms/cubic meter"), {}),
        (two_rows("NO2,temperature", "10,20"), {"unit": {"": "ug/m3"}}),
        (two_rows("NO2 (ppb)"), {"unit": {"no2": "ug/m3"}}),
    ],
)
def test_the_unit_is_found_wherever_it_stands(tmp_path, content, options):
    assert parse(save(tmp_path, content), **options).values() == pytest.approx([10 / NO2_UG_PER_PPB] * 2, rel=1e-4)


def test_an_option_does_not_silently_overrule_the_files_unit(tmp_path):
    with pytest.raises(InputError, match="gives no2 in ppb, and --unit says ug/m3"):
        parse(save(tmp_path, two_rows("NO2 (ppb)")), unit={"": "ug/m3"})


def test_units_that_do_not_convert_must_be_the_same(tmp_path):
    assert parse(save(tmp_path, two_rows("temperature (degC)"))).values("temperature") == [10, 10]
    with pytest.raises(InputError, match="'°F' cannot be converted"):
        parse(save(tmp_path, two_rows("temperature (°F)")))


def test_each_status_column_belongs_to_the_value_before_it(tmp_path):
    parsed = parse(save(tmp_path, two_rows("NO2,Status,CO,Status", "1,OK,2,Invalid")))
    assert (words(parsed, "no2"), words(parsed, "co")) == (["", ""], ["invalid", "invalid"])


def test_a_parameter_code_is_no_day_number_and_a_site_number_needs_its_county(tmp_path):
    header = "State Code,County Code,Site Num,Parameter Code,Date Local,Time Local,Sample Measurement\n"
    rows = (f"01,{county},0023,42602,2024-01-20,0{hour}:00,{hour}\n" for county in ("073", "074") for hour in (1, 2))
    path = save(tmp_path, header + "".join(rows))
    with pytest.raises(InputError, match="several sites: '01-073-0023', '01-074-0023'"):
        parse(path)
    assert parse(path, site="01-073-0023").valid() == {"2024-01-20T00:00": 1, "2024-01-20T01:00": 2}


def test_toa5_stamps_the_end_and_gives_units_in_its_third_row(tmp_path):
    head = '"TOA5","cabin","CR6"\n"TIMESTAMP","RECORD","O3_Avg"\n"TS","RN","ppb"\n"","","Avg"\n'
    rows = '"2024-01-20 10:01:00",0,10\n"2024-01-20 10:02:00",1,"NAN"\n'
    parsed = parse(save(tmp_path, head + rows + head + '"2024-01-20 10:03:00",0,20\n'))
    expected = {"2024-01-20T09:00": 10 * O3_UG_PER_PPB, "2024-01-20T09:02": 20 * O3_UG_PER_PPB}
    assert parsed.valid("o3") == pytest.approx(expected, rel=1e-4)
    assert set(parsed.readings["o3"]["interval"]) == {MINUTE}


def test_a_uk_air_site_file_is_gmt_hour_ending_day_first_and_finished(tmp_path):
    content = (
        "Data supplied by UK-AIR on 1/3/2024\nAll Data GMT hour ending\nStatus: R =Ratified\n,,Mill Road\n"
        'Date,time,"Ozone",status,unit,"Carbon monoxide",status,unit\n \n'
        "01-02-2024,23:00,40,R,ugm-3,1.1644,P,mgm-3\n01-02-2024,24:00,50,S,ugm-3,,,\n"
    )
    parsed = parse(save(tmp_path, content))
    assert parsed.valid("o3") == {"2024-02-01T22:00": 40, "2024-02-01T23:00": 50}
    assert parsed.values("co") == pytest.approx([1], rel=1e-4)
    assert words(parsed, "o3") == ["", "suspect"]
    assert (parsed.readings["o3"]["flags"] & Flag.PRECORRECTED).all()


def test_uk_air_sites_side_by_side_need_a_choice(tmp_path):
    content = (
        "All Data GMT hour ending\nSite Name,,Mill Road,,High Street,\nDate,Time,Ozone,Status,Ozone,Status\n"
        "2024-02-01,01:00:00,1,V ugm-3,No data,\n2024-02-01,02:00:00,2,V ugm-3,4,V ugm-3 (Ref.eq)\n"
    )
    with pytest.raises(InputError, match="several sites: 'Mill Road', 'High Street'"):
        parse(save(tmp_path, content))
    assert parse(save(tmp_path, content), site="high street").valid("o3") == {"2024-02-01T01:00": 4}


def aqs(*tails, poc=1):
    return "".join(f"RD|I|06|059|0007|44201|{poc}|{tail}{'|' * 14}\n" for tail in tails)


def test_aqs_mass_is_at_25_degrees_and_null_codes_give_the_reason(tmp_path):
    content = "# RD lines\n" + aqs(
        "1|001|047|20240120|00:00|100|",
        "1|001|047|20240120|01:00||BA",
        "1|001|047|20240120|02:00||AN",
        "5|001|047|20240120|00:00|7|",
    )
    parsed = parse(save(tmp_path, content))
    assert parsed.valid("o3") == pytest.approx({"2024-01-19T23:00": 100 * 298.15 / 293.15})
    assert words(parsed, "o3") == ["", "maintenance|invalid", "invalid|fault"]
    assert parsed.summary.left_out.sentences() == ["rows that average more than an hour: 1 (line 5)"]


def test_two_monitors_at_one_site_need_a_choice(tmp_path):
    path = save(tmp_path, aqs("1|105|047|20240120|00:00|1|") + aqs("1|105|047|20240120|01:00|2|", poc=2))
    with pytest.raises(InputError, match="several monitors of o3: '06-059-0007-1', '06-059-0007-2'"):
        parse(path)
    assert parse(path, site="06-059-0007-2").values("o3") == [2]
    with pytest.raises(InputError, match=r"no values for --site '1'.*'06-059-0007'"):
        parse(path, site="1")


def test_aqcsv_needs_no_header_and_only_measured_values_count(tmp_path):
    rows = (f"840060970004,0,0,20240120T0{qc}00-0800,42602,60,0,{qc},008,{qc},1,,,,,,,,,\n" for qc in range(10))
    parsed = parse(save(tmp_path, "".join(rows)))
    assert parsed.valid() == {f"2024-01-20T{8 + qc:02}:00": qc for qc in (0, 1, 2, 5, 6)}
    assert parsed.summary.channels["no2"].missing == 1


def test_eea_parquet_is_in_utc_plus_one(tmp_path):
    starts = [datetime.datetime.fromisoformat(f"2024-01-20T0{hour}:00") for hour in range(4)]
    columns = {
        "Samplingpoint": ["DE/SPO.1"] * 3,
        "Pollutant": [7] * 3,
        "Start": starts[:3],
        "End": starts[1:],
        "Value": pyarrow.array([Decimal("33.5"), Decimal(-999), Decimal(0)], pyarrow.decimal128(38, 18)),
        "Unit": ["ug.m-3"] * 3,
        "Validity": [1, -99, 2],
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "eea.parquet")
    parsed = parse(tmp_path / "eea.parquet", utc_offset=0)
    assert parsed.valid("o3") == {"2024-01-19T23:00": 33.5, "2024-01-20T01:00": 0}
    assert words(parsed, "o3") == ["", "maintenance|invalid", "below-detection"]
    assert np.isnan(parsed.readings["o3"]["value"][1])


@pytest.mark.parametrize(
    ("file", "gas", "unit", "options", "count", "mean"),
    [
        (
            "openair_marylebone_2002-2004.csv",
            "NO2",
            "ppb",
            {},
            25600,
            (8625 * 41.979014 + 8211 * 55.964682 + 8764 * 55.008672) / 25600,
        ),
        ("ukair_dundee_no2_2024.csv", "NO2", "ug/m3", {}, 8737, 6.756268),
        ("uci_italy_2004-2005.csv", "NO2", "ug/m3", {"missing": ("-200",)}, 7715, 113.09125),
        ("uci_italy_2004-2005.csv", "CO", "mg/m3", {"missing": ("-200",), "map": {"CO(GT)": "gas"}}, 7674, 2.152750),
        ("toa5_wsu_1min_2017.dat", "SO2", "ppb", {"map": {"t100u_so2_Avg": "gas"}}, 782, 0.600620),
        ("aqcsv_sonoma_2018.csv", "NO2", "ppb", {"map": {"42602": "gas"}}, 1303, 8.198005),
        ("eea_es1638a_no2_2013.csv", "NO2", "ug/m3", {}, 8063, 21.355327),
    ],
)
def test_real_files_give_the_count_and_mean_that_pandas_does(real_data, file, gas, unit, options, count, mean):
    values = parse(real_data / file, {"gas": ChannelSettings(gas=gas, unit=unit)}, **options).values("gas")
    assert (len(values), np.mean(values)) == (count, pytest.approx(mean, rel=1e-6))


def test_real_aqs_lines_of_28_monitors_are_all_accounted_for(real_data):
    path, channels = real_data / "aqs_rd_southcoast_o3_2015.txt", {"o3": ChannelSettings(gas="O3", unit="ppb")}
    monitors = {"-".join(line.split("|")[2:5]) for line in path.read_text().splitlines()}
    taken = [parse(path, channels, site=site).summary.channels["o3"] for site in monitors]
    assert (len(taken), sum(channel.count for channel in taken), sum(channel.invalid for channel in taken)) == (
        28,
        572,
        91,
    )
