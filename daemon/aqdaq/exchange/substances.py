"""The names and codes under which files know a substance."""

from dataclasses import dataclass

from aqdaq.exchange.tables.headers import name_key


@dataclass(frozen=True)
class Substance:
    """A substance with its AQS and EEA codes. `names` holds its other names, separated by `|`."""

    formula: str
    aqs: str | None
    eea: int | None
    names: str = ""


# Russian files often write O3 and CO with the Cyrillic letters that look the same.
_SUBSTANCES = (
    Substance(
        "NO",
        "42601",
        38,
        "nitric oxide|nitrogen monoxide|stickstoffmonoxid|monoxyde d'azote|monóxido de nitrógeno|оксид азота"
        "|азота оксид",
    ),
    Substance(
        "NO2",
        "42602",
        8,
        "nitrogen dioxide|stickstoffdioxid|dioxyde d'azote|dióxido de nitrógeno|диоксид азота|азота диоксид",
    ),
    Substance(
        "NOx",
        "42603",
        9,
        "nitrogen oxides|oxides of nitrogen|nitrogen oxides as nitrogen dioxide|NOx as NO2|stickoxide"
        "|stickstoffoxide|oxydes d'azote|оксиды азота",
    ),
    Substance("O3", "44201", 7, "ozone|ozon|ozono|озон|о3"),
    Substance(
        "SO2",
        "42401",
        1,
        "sulphur dioxide|sulfur dioxide|schwefeldioxid|dioxyde de soufre|dióxido de azufre|диоксид серы|серы диоксид",
    ),
    Substance(
        "CO",
        "42101",
        10,
        "carbon monoxide|kohlenmonoxid|kohlenstoffmonoxid|monoxyde de carbone|monóxido de carbono|оксид углерода"
        "|углерода оксид|со",
    ),
    Substance("CO2", "42102", None, "carbon dioxide"),
    Substance("CH4", "43201", None, "methane"),
    Substance("H2S", "42402", None, "hydrogen sulphide|hydrogen sulfide"),
    Substance("NH3", "42604", 35, "ammonia"),
    Substance("N2O", None, None, "nitrous oxide"),
    Substance("C6H6", "45201", 20, "benzene|benzol|benceno|benzène"),
    Substance("PM10", "81102", 5, "PM10 particulate matter|PM<sub>10</sub> particulate matter|pm10_mass"),
    Substance(
        "PM2.5",
        "88101",
        6001,
        "PM2.5 particulate matter|PM<sub>2.5</sub> particulate matter|pm25_mass|fine particulate matter",
    ),
)
_BY_NAME = {
    name_key(name): substance
    for substance in _SUBSTANCES
    for name in (substance.formula, substance.aqs, *substance.names.split("|"))
    if name
}
_BY_EEA_CODE = {str(substance.eea): substance for substance in _SUBSTANCES if substance.eea}


def substance_named(name: str) -> Substance | None:
    """Look a substance up by its formula, its name or its AQS parameter code."""
    return _BY_NAME.get(name_key(name))


def substance_of_eea_code(code: str) -> Substance | None:
    """Look a substance up by its number in the EEA's pollutant vocabulary."""
    return _BY_EEA_CODE.get(code)
