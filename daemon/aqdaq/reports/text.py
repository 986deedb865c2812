"""Monthly reports as plain text."""

from collections.abc import Iterator, Sequence

from aqdaq.reports import passages
from aqdaq.reports.figures import Json
from aqdaq.reports.layout import WIDTH, capture_text, number, one_line, paragraph, table


def summary_text(reports: Sequence[Json]) -> str:
    """One line for each channel and month."""
    stations = list(dict.fromkeys(report["station"] for report in reports))
    months = sorted({report["month"] for report in reports})
    if not reports:
        return "There is no channel to report on.\n"
    keys = [*["station"] * (len(stations) > 1), "channel", *["month"] * (len(months) > 1), "unit"]
    header = [*keys, "mean ± U", "ISO 11222 U", "capture", "zero/day", "span/day", "decision", ""]
    rows = [[*(report[key] for key in keys), *at_a_glance(report)] for report in reports]
    who = f"Station {stations[0]}" if len(stations) == 1 else f"{len(stations)} stations"
    lines = [
        f"{who}, {months[0]}{f' to {months[-1]}' if len(months) > 1 else ''}",
        "",
        *table(header, rows, len(keys)),
        "",
        "U is the correlated figure, which allows for outages and lasting drift. * marks a trend at 95 %.",
    ]
    return "\n".join(lines) + "\n"


def report_text(reports: Sequence[Json]) -> str:
    """The summary and what needs attention; then, for one month of one station, each channel in full."""
    single = len({(report["station"], report["month"]) for report in reports}) == 1
    lines = list(_attention(reports))
    if single:
        lines += [line for report in reports if report["n"] or report["drift"] for line in _in_full(report)]
    return summary_text(reports) + "".join(f"{line}\n" for line in lines)


def latest_drift(report: Json) -> Json:
    """The month's last stretch that has figures; empty if none has."""
    return next((each for each in reversed(report["drift"]) if each["b1"] is not None), {})


def at_a_glance(report: Json) -> list[str]:
    """Mean ± U, the standard's U, capture, the drift of zero and span, the decision, and whether it is final."""
    drift = latest_drift(report)
    slopes = [
        number(drift[f"{gas}_slope"], 2) + ("*" if drift[f"{gas}_significant"] else " ") if drift else "- "
        for gas in ("zero", "span")
    ]
    return [
        passages.mean_and_u(report["mean"], report["correlated"]) if report["n"] else "no data",
        number(report["iso11222"]["expanded"], 2),
        capture_text(report["capture"]),
        *slopes,
        report["conformity"]["decision"] if report["conformity"] else "-",
        "so far" if not report["ended"] else "provisional" if report["provisional"] else "",
    ]


def _attention(reports: Sequence[Json]) -> Iterator[str]:
    """Each sentence once, with all that it applies to."""
    varying = [key for key in ("station", "channel", "month") if len({report[key] for report in reports}) > 1]
    subjects: dict[str, list[str]] = {}
    for report in reports:
        for sentence in report["attention"]:
            subjects.setdefault(sentence, []).append(" ".join(report[key] for key in varying))
    if subjects:
        yield from ("", "Needs attention")
    for sentence, names in subjects.items():
        who = "all" if len(names) == len(reports) > 3 else ", ".join(names)
        yield from paragraph(f"{who}: {sentence}" if who else sentence, "- ")


def _in_full(report: Json) -> Iterator[str]:
    about = [report["gas"], report["unit"], f"correction {report['correction']}"]
    about += [f"from {' and '.join(report['derived_from'])}"] * bool(report["derived_from"])
    if "software" in report:
        about += [
            f"revision {report['revision']}" if report["revision"] else "not stored",
            f"aqdaq {report['software']}",
        ]
    yield from ("", "-" * WIDTH, one_line(f"{report['channel']}: {', '.join(filter(None, about))}"))
    yield f"From {report['start']} to {report['end']}"
    if report["n"]:
        spread = ", ".join(f"{name} {number(report[name], 4)}" for name in ("mean", "s", "minimum", "maximum"))
        yield from (f"{report['n']} of {report['n_max']} hours: {spread}", "", *passages.uncertainty(report), "")
    for topic, statement in report["statements"].items():
        yield from paragraph(statement, f"{topic.capitalize()}: ")
    for period in report["sub_periods"]:
        yield from paragraph(gases(period), f"Gases of {period['source']}: ")
    if report["conformity"]:
        yield from passages.conformity(report["conformity"])
    yield from _analyzer(report)


def _analyzer(report: Json) -> Iterator[str]:
    for stretch in report["drift"]:
        yield from ("", *passages.drift(stretch))
    if ahead := report["forecast"]:
        yield passages.forecast(ahead)
    if report["response_time"]:
        yield from passages.response_time(report["response_time"])
    if report["unattended"]:
        yield from passages.unattended(report["unattended"])


def gases(period: Json) -> str:
    both = "; ".join(_gas(kind, period[f"{kind}_gas"]) for kind in ("zero", "span"))
    return f"{both}; {period['n']} hours from {period['start'][:10]}."


def _gas(kind: str, gas: Json) -> str:
    u = "no u" if gas["u"] is None else f"u = {gas['u']:.3g}"
    return f"{kind} {gas['value']:.6g} ({', '.join(filter(None, [gas['id'], u]))})"
