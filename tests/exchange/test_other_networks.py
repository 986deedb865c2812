"""Files as other networks write them. What a file states of its unit, zone, site or validity is never passed over."""

import pytest

from aqdaq.errors import InputError
from tests.support.exchange import parse, save

UG_PER_PPB = 46.0055 * 101.325 / (8.314462 * 293.15)


def table(head, row):
    """Two rows, in which `{}` stands for the hours 00 and 01."""
    return f"{head}\n{row.format('00')}\n{row.format('01')}\n"


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("time,NO2 [µg/m³] (1h)", "2024-01-15 {}:00,19"),
        ("time,NO2 (ug/m3) Avg", "2024-01-15 {}:00,19"),
        ("time,NO2_ugm3_Avg", "2024-01-15 {}:00,19"),
        ("time,NO2 (microg/m3)", "2024-01-15 {}:00,19"),
        ("time,NO2 (µg/m³ 20°C)", "2024-01-15 {}:00,19"),
        ("time,parameter,value", "2024-01-15 {}:00,NO2 (µg/m³),19"),
        ("Species,ReadingDateTime,Value,Units", "NO2,15/01/2024 {}:00,19,ug m-3 as NO2"),
        ("Fecha;Hora;Parámetro;Valor;Unidad", "15/01/2024;{}:00;NO2;19;µg/m3"),
        ("Date de début;Polluant;valeur;unité de mesure", "2024/01/15 {}:00:00;NO2;19;µg-m3"),
        ("Дата и время;Вещество;Значение;Ед. изм.", "15.01.2024 {}:00;Азота диоксид;0,019;мг/м3"),
        ("Datum;Zeit;NO2;Maßeinheit der Werte", "15.01.2024;{}:00;19;µg/m³"),
        ("Datum;Zeit;Stickstoffdioxid (NO₂) Ein-Stunden-Mittelwert in µg/m³", "15.01.2024;{}:00;19"),
        ("time,NO2\n,1h mean\n,Site 1\n,Ref\n,ug/m3", "2024-01-15 {}:00,19"),
        ("time,Analyte,Amount (ug/m3)", "2024-01-15 {}:00,NO2,19"),
        ("Angaben in µg/m³\nDatum/Uhrzeit;NO2_Avg", "15.01.2024 {}:00 Uhr;19"),
    ],
)
def test_a_unit_is_found_in_any_place_and_language(tmp_path, head, row):
    found = parse(save(tmp_path, table(head, row))).valid()
    assert found == pytest.approx({"2024-01-14T23:00": 19 / UG_PER_PPB, "2024-01-15T00:00": 19 / UG_PER_PPB})


def test_a_mapped_column_keeps_the_unit_within_its_name(tmp_path):
    path = save(tmp_path, table("time,T300 ppb 1h", "2024-01-15 {}:00,300"))
    assert parse(path, map={"T300 ppb 1h": "co"}).values("co") == pytest.approx([0.3, 0.3])


@pytest.mark.parametrize("celsius", [0, 25])
def test_a_cubic_metre_is_at_the_temperature_that_the_header_gives(tmp_path, celsius):
    path = save(tmp_path, table(f"time,O3 (µg/m³ at {celsius} °C)", "2024-01-15 {}:00,100"))
    assert parse(path).values("o3") == pytest.approx([100 * (273.15 + celsius) / 293.15] * 2)


@pytest.mark.parametrize(
    "head", ["All values in ug/m3 (CO mg/m3)\ntime,NO2", "time,NO2 ug/Nm3 1h", "time,NO2 (ug/m3 as N)", "time,NO2 (µg)"]
)
def test_a_unit_that_is_open_to_doubt_is_asked_for(tmp_path, head):
    path, name = save(tmp_path, table(head, "2024-01-15 {}:00,19")), head.rpartition(",")[2]
    with pytest.raises(InputError, match="--unit 'no2=UNIT'"):
        parse(path, map={name: "no2"})


def test_the_unit_of_a_limit_in_a_title_is_not_that_of_the_values(tmp_path):
    assert parse(save(tmp_path, table("Limit: 200 µg/m³\ntime,NO2", "2024-01-15 {}:00,19"))).values() == [19, 19]


def test_a_spread_stays_no_value_with_a_unit_after_it(tmp_path):
    path = save(tmp_path, table("time,NO2 (std) [ppb],O3", "2024-01-15 {}:00,1,2"))
    assert list(parse(path).readings) == ["o3"]


def test_a_russian_header_shows_its_code_page(tmp_path):
    text = table("Дата;Время;Диоксид азота, мг/м3;СО, мг/м3", "15.01.2024;{}:00;0,019;1,1644")
    found = parse(save(tmp_path, text.encode("cp1251")))
    assert found.values() == pytest.approx([19 / UG_PER_PPB] * 2)
    assert found.values("co") == pytest.approx([1, 1], rel=1e-4)


@pytest.mark.parametrize(
    ("head", "cells", "utc"),
    [
        ("Time (EST),NO2", "5", "2024-07-15T05:00"),
        ("Zeit (MESZ),NO2", "5", "2024-07-14T22:00"),
        ("Time [CET/CEST],NO2", "5", "2024-07-14T22:00"),
        ("Time zone: America/Denver\ntime,NO2", "5", "2024-07-15T06:00"),
        ("Zeitangaben in UTC\ntime,NO2", "5", "2024-07-15T00:00"),
        ("time,NO2,timezone", "5,Europe/Helsinki", "2024-07-14T21:00"),
        ("All data from the West station\ntime,NO2", "5", "2024-07-14T21:00"),
    ],
)
def test_a_zone_that_the_file_names_is_taken(tmp_path, head, cells, utc):
    path = save(tmp_path, table(head, "2024-07-15 {}:00," + cells))
    assert next(iter(parse(path, utc_offset=3 * 3_600_000).valid())) == utc


def test_a_column_of_zones_follows_the_change_of_the_clocks(tmp_path):
    path = save(tmp_path, "time,tz,NO2\n2024-10-27 02:00,CEST,5\n2024-10-27 02:00,CET,6\n")
    assert parse(path).valid() == {"2024-10-27T00:00": 5, "2024-10-27T01:00": 6}


def test_span_gas_that_a_mode_column_shows_does_not_count(tmp_path):
    path = save(tmp_path, "time,NO2,Mode\n2024-01-15 00:00,5,Sample\n2024-01-15 01:00,400,Span\n")
    assert parse(path).values() == [5]


def test_validity_is_read_as_the_eea_codes_it_unless_an_option_gives_other_codes(tmp_path):
    head = "time;Polluant;valeur;validité\n2024-01-15 00:00;NO2;5;1\n"
    assert parse(save(tmp_path, head + "2024-01-15 01:00;NO2;6;-1\n")).values() == [5]
    with pytest.raises(InputError, match="--invalid '1'"):
        parse(save(tmp_path, head + "2024-01-15 01:00;NO2;6;0\n"), valid=("0",))


@pytest.mark.parametrize("name", ["Messstelle", "code site", "Пост"])
def test_two_sites_do_not_run_together(tmp_path, name):
    with pytest.raises(InputError, match="several sites: 'A', 'B'"):
        parse(save(tmp_path, f"time;{name};NO2\n2024-01-15 00:00;A;5\n2024-01-15 01:00;B;6\n"))


def test_a_name_that_only_hints_at_a_channel_gets_the_map_to_try(tmp_path):
    with pytest.raises(InputError, match="--map m405_NO2_Avg=no2"):
        parse(save(tmp_path, table("time,m405_NO2_Avg", "2024-01-15 {}:00,5")))


def test_a_damaged_first_aqs_line_is_not_taken_for_a_title(tmp_path):
    line = "RD|I|06|059|0007|42602|1|1|008|074|20150515|{}:00|1.5" + "|" * 15
    with pytest.raises(InputError, match="line 1"):
        parse(save(tmp_path, table("R0" + line[2:].format("02"), line)))
