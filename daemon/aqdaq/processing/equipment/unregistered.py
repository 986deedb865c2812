"""The cylinders that have no record, and are known only from a station file's `span` or from checks."""

from collections import Counter

from aqdaq.metrology.correction import Gas
from aqdaq.processing.equipment.certificates import substance
from aqdaq.processing.equipment.references import without_records
from aqdaq.store.db.reader import StationReader
from aqdaq.store.equipment_records import CertificateEntered, CertifiedGas
from aqdaq.timebase import EARLIEST


def mentioned_cylinders(reader: StationReader, checks_since: int = EARLIEST) -> dict[str, CertificateEntered]:
    """Return what the stored settings and the checks say of each span gas that they give an id, by that id.

    The newest settings that name a cylinder give its value. For any other, the value that most of its checks have does.
    Checks before `checks_since` are left out.
    """
    gases_by_id: dict[str, dict[str, CertifiedGas]] = {}
    for channel in reader.names():
        settings = reader.settings(channel)
        for cylinder, gas in _span_gases(reader, channel, checks_since).items():
            u_share = None if gas.u is None else gas.u / gas.value
            certified = CertifiedGas(value=gas.value, unit=settings.unit, u_share=u_share, dof=gas.dof)
            gases_by_id.setdefault(cylinder, {}).setdefault(substance(channel, settings), certified)
    return {cylinder: CertificateEntered(action="adopted", gases=gases) for cylinder, gases in gases_by_id.items()}


def _span_gases(reader: StationReader, channel: str, since: int) -> dict[str, Gas]:
    counts = Counter(without_records(check).span_gas for check in reader.checks(channel, since))
    gases = [gas for gas, _ in reversed(counts.most_common())]
    for _, _, settings in reader.periods(channel):
        gases += [span.gas() for span in (settings.monitor_span, settings.span) if span]
    return {gas.id: gas for gas in gases if gas.id}
