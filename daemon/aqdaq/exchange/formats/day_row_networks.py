"""What the networks that publish a row for each day leave unsaid in their files: codes, units and marks."""

from dataclasses import dataclass, replace

from aqdaq.exchange.column_roles import ColumnRoles, Unit
from aqdaq.exchange.tables.table import InputTable
from aqdaq.flags import Flag


@dataclass(frozen=True)
class Network:
    """A network's conventions. It is known by the name of its column of substances."""

    name: str
    substance_names: tuple[str, ...]
    #: The substance and the unit that each cell of that column stands for.
    substances: dict[str, tuple[str, Unit]]
    #: The flags of each validity code, in lower case.
    validity: dict[str, int]
    #: The columns that together name a site, if the file has the last of them.
    site_names: tuple[str, ...]

    def completed(self, roles: ColumnRoles) -> ColumnRoles:
        """Add the network's substances, units and sites to the roles of a long table."""
        roles = replace(
            roles, format=f"{roles.format} ({self.name})", substance_name=self._substance, already_corrected=True
        )
        if roles.values[0].unit_column is None and not roles.values[0].unit:
            roles = replace(roles, values=[replace(roles.values[0], unit_column=roles.substance)], read_unit=self._unit)
        site = [column for name in self.site_names for column in roles.table.find(name)[:1]]
        if roles.table.find(self.site_names[-1]):
            roles = replace(roles, site=site, site_aliases=[*roles.site_aliases, site[-1]])
        return roles

    def _substance(self, cell: str) -> str:
        name, _ = self.substances.get(_code(cell), (cell, None))
        return name

    def _unit(self, cell: str) -> Unit:
        _, unit = self.substances.get(_code(cell), (cell, Unit("")))
        return unit


def _code(cell: str) -> str:
    return cell.removesuffix(".0").lstrip("0").upper()


_MICROGRAMS = Unit("ug/m3", 20.0)
_MILLIGRAMS = Unit("mg/m3", 20.0)
# These codes are not the EEA's: 7 is NO here, and ozone there.
_SPAIN = Network(
    "Spain",
    ("magnitud", "codi_contaminant"),
    {
        "1": ("SO2", _MICROGRAMS),
        "6": ("CO", _MILLIGRAMS),
        "7": ("NO", _MICROGRAMS),
        "8": ("NO2", _MICROGRAMS),
        "9": ("PM2.5", _MICROGRAMS),
        "10": ("PM10", _MICROGRAMS),
        "12": ("NOx", _MICROGRAMS),
        "14": ("O3", _MICROGRAMS),
        "30": ("C6H6", _MICROGRAMS),
        "43": ("CH4", _MILLIGRAMS),
    },
    {"v": 0, "n": int(Flag.INVALID)},
    ("provincia", "municipio", "estacion"),
)
_TAIWAN = Network(
    "Taiwan",
    ("測項",),
    {
        **{name.upper(): (name, Unit("ppb")) for name in ("NO", "NO2", "NOx", "O3", "SO2")},
        **{name: (name, Unit("ppm")) for name in ("CO", "CO2", "CH4")},
        **{name: (name, Unit("ug/m3")) for name in ("PM10", "PM2.5")},
    },
    # Found invalid by the instrument, by a program, or by a person.
    dict.fromkeys("#*xa", int(Flag.INVALID)),
    ("測站",),
)


def network_of(table: InputTable) -> Network | None:
    """Return the network whose column of substances the table has, or None."""
    return next((network for network in (_SPAIN, _TAIWAN) if table.find(*network.substance_names)), None)
