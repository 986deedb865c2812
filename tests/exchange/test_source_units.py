"""Units that files give and that no channel is kept in."""

import pytest

from aqdaq.config.channels import ChannelSettings
from aqdaq.errors import InputError
from tests.support.exchange import parse, save

#: Litres in a mole at 20 °C and 101.325 kPa.
MOLAR_VOLUME = 24.0551


def read(tmp_path, gas, unit, value, /, **options):
    path = save(tmp_path, f"time,{gas} {unit}\n2024-01-15 00:00,{value}\n2024-01-15 01:00,{value}\n")
    return parse(path, {"gas": ChannelSettings(gas=gas, unit="ppb")}, **options).values("gas")[0]


@pytest.mark.parametrize(
    ("gas", "unit", "value", "ppb"),
    [
        ("NO2", "[pphm]", 2.5, 25),
        ("O3", "(parts per hundred million)", 4, 40),
        ("NO", "(ppt)", 250, 0.25),
        ("SO2", "pptv", 250, 0.25),
        ("C6H6", "(pmol/mol)", 120, 0.12),
        ("C6H6", "(ppbC)", 3, 0.5),
        ("CH4", "(ppbC)", 1900, 1900),
        ("NO2", "(ug N/m3)", 14.0067, MOLAR_VOLUME),
        ("SO2", "(µg S/m³)", 32.065, MOLAR_VOLUME),
    ],
)
def test_a_unit_of_the_file_is_converted_to_the_channels(tmp_path, gas, unit, value, ppb):
    assert read(tmp_path, gas, unit, value) == pytest.approx(ppb, rel=1e-5)


def test_such_a_unit_may_be_given_as_an_option(tmp_path):
    assert read(tmp_path, "NO2", "", 2.5, unit={"": "pphm"}) == 25


def test_a_mass_of_nitrogen_is_refused_for_a_gas_that_has_none(tmp_path):
    with pytest.raises(InputError, match="ugN/m3 converts only for a channel whose `gas` is one of NO, NO2"):
        read(tmp_path, "O3", "(ug N/m3)", 20)


@pytest.mark.parametrize(("code", "ppb"), [("040", 25), ("121", 0.0025)])
def test_aqs_unit_codes_for_pphm_and_ppt(tmp_path, code, ppb):
    line = f"RD|I|06|059|0007|42602|1|1|{code}|074|20150515|05:00|2.5{'|' * 15}\n"
    assert parse(save(tmp_path, line)).values() == pytest.approx([ppb])


@pytest.mark.parametrize(("name", "ppb"), [("NO2ppm", 2000), ("ROOFugm3", 2 / 1.9125), ("Appt", 2)])
def test_a_unit_may_be_joined_to_a_name_in_capitals(tmp_path, name, ppb):
    path = save(tmp_path, f"time,{name}\n2024-01-15 00:00,2\n2024-01-15 01:00,2\n")
    assert parse(path, map={name: "no2"}, accept=("mean",)).values() == pytest.approx([ppb] * 2, rel=1e-4)
