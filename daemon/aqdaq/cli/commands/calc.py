"""`calc`: the standards on plain files, with no station."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from aqdaq.cli.calc.answer import Answer, show
from aqdaq.cli.decision_options import GuardOption, ProbabilityOption, RuleOption
from aqdaq.cli.station_options import JsonOption
from aqdaq.cli.table_options import ImportOptions, TableOptions, with_reading_options, with_table_options

app = typer.Typer()
calc = typer.Typer(no_args_is_help=True, help="Apply the standards to plain files. No station is needed.")
app.add_typer(calc, name="calc")


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


File = Annotated[Path, typer.Argument(metavar="FILE", help="The file to read.", show_default=False)]
At = Annotated[
    float | None, _option("--at", "C", "State the result at this concentration. Default: the upper reference.")
]
Offset = Annotated[
    str | None,
    _option("--utc-offset", "+HH:MM", "The UTC offset of days, and of times without one. Default: the file's."),
]
SpanReference = Annotated[float | None, _option("--span-reference", "C", "The span gas value, if the file has none.")]


@calc.command("time-average")
@with_reading_options
def time_average(
    file: File,
    budget: Annotated[Path | None, _option("--budget", "FILE", "The analyzer's uncertainty budget, in TOML.")] = None,
    confidence: Annotated[
        float, _option("--confidence", "P", "The confidence level of the expanded uncertainty.")
    ] = 0.95,
    column: Annotated[
        str | None, _option("--column", "NAME", "The column of results, where there are several.")
    ] = None,
    channel: Annotated[str | None, _option("--channel", "NAME", "Which channel, if the rows hold several.")] = None,
    start: Annotated[str | None, _option("--from", "TIME", "Start, inclusive. Default: the first row.")] = None,
    end: Annotated[str | None, _option("--to", "TIME", "End, exclusive. Default: the end of the last row.")] = None,
    period: Annotated[
        Literal["day", "month", "year"] | None, typer.Option(help="Give a mean for each day, month or year.")
    ] = None,
    interval: Annotated[
        str | None, _option("--interval", "1h", "The averaging time of one result. Default: the time between rows.")
    ] = None,
    stamp: Annotated[
        Literal["start", "end"] | None, typer.Option(help="Whether a time is the start or end of its interval.")
    ] = None,
    utc_offset: Offset = None,
    as_json: JsonOption = False,
    *,
    options: ImportOptions,
) -> None:
    """Calculate a mean and its uncertainty (ISO 11222).

    FILE has a column of start times and one of results, or is in a format that `import` reads. Empty cells and absent
    rows are gaps. If rows are absent at either end, give --from and --to, or --period.

    The budget states the uncertainty of one result. The correlated result differs only in its term for missing data,
    so state an error that lasts for days as non-random.

    \b
    [[part]]          # one part is case a, and several are case b
    random = 3        # or random_relative = 0.05, for 5 %
    random_dof = 12
    non_random = 1.5  # or non_random_relative
    non_random_dof = 5
    reference = "A"   # parts on one standard share their non-random term
    [[part]]
    from = 2000-01-13T12:00:00+01:00
    u = 2             # or u_relative; with only such parts it is case c
    dof = 6
    """
    from aqdaq.cli.calc.time_average import AverageRequest, run

    request = AverageRequest(column, channel, start, end, interval, period, utc_offset)
    show(run(file, budget, confidence, request, replace(options, stamp=stamp)), as_json)


@calc.command()
@with_table_options
def drift(
    file: File,
    at: At = None,
    adjusted: Annotated[
        list[str] | None, _option("--adjusted", "TIME", "When the analyzer was recalibrated. May be repeated.")
    ] = None,
    repeatability: Annotated[
        float | None, _option("--repeatability", "S", "The analyzer's repeatability, to compare the scatter with.")
    ] = None,
    span_reference: SpanReference = None,
    utc_offset: Offset = None,
    as_json: JsonOption = False,
    *,
    table: TableOptions,
) -> None:
    """Calculate zero and span drift (ISO 9169 6.2.2).

    FILE has the columns time,zero,span,span_reference and may have channel,zero_reference,reference_id,role.
    Zero-only, monitor, aborted and voided checks are left out. All others are used, so remove failed checks first.
    An adjustment or a new gas ends a calibration period, and each period has its own result.
    """
    from aqdaq.cli.calc.checks import read_checks, run_drift

    checks, offset = read_checks(file, span_reference, table, utc_offset)
    show(run_drift(checks, offset, adjusted or [], at, repeatability), as_json)


@calc.command()
@with_table_options
def calibration(
    file: File,
    through_origin: Annotated[bool, typer.Option("--through-origin", help="Fit a line with b0 = 0.")] = False,
    exclude: Annotated[
        list[int] | None, _option("--exclude", "LINE", "Leave out the outlier on this line. May be repeated.")
    ] = None,
    span: Annotated[
        float | None, _option("--span", "C", "The span gas of a two-point calibration. Default: the top level.")
    ] = None,
    as_json: JsonOption = False,
    *,
    table: TableOptions,
) -> None:
    """Test linearity and detection limit (ISO 9169 6.2.1).

    FILE has the columns reference,response: at least 5 levels, with 10 responses at each. A suspected outlier is named
    by its line, and stays until you exclude it. The exit status is 1 if the calibration is nonlinear.
    """
    from aqdaq.cli.calc.bench_tests import run_calibration

    show(run_calibration(file, table, through_origin, exclude or [], span), as_json)


@calc.command("response-time")
@with_table_options
def response_time(
    file: File,
    switch: Annotated[
        list[float] | None, _option("--switch", "SECOND", "When the gas was switched. May be repeated.")
    ] = None,
    as_json: JsonOption = False,
    *,
    table: TableOptions,
) -> None:
    """Measure lag, rise and fall times (ISO 9169 6.1).

    FILE has the columns seconds,value. The gas switches where a column reference changes, or else at second 0.
    A step needs a reading at or before its switch, and a record twice as long as the response time. Its levels are the
    means of the last quarter of the record before and after it.
    """
    from aqdaq.cli.calc.bench_tests import run_response_time

    show(run_response_time(file, table, switch or []), as_json)


@calc.command()
@with_table_options
def influence(
    file: File,
    at: At = None,
    b1: Annotated[float | None, _option("--b1", "SLOPE", "The calibration's slope. Default: the file's own.")] = None,
    as_json: JsonOption = False,
    *,
    table: TableOptions,
) -> None:
    """Evaluate influence quantities (ISO 9169 6.2.3).

    FILE has the columns setting,reference,response and may have influence, which names the quantity. Each needs its
    lowest and highest setting at the lowest and highest reference. Repeats are averaged, and other rows unused.
    """
    from aqdaq.cli.calc.bench_tests import run_influence

    show(run_influence(file, table, at, b1), as_json)


@calc.command("warm-up")
@with_table_options
def warm_up(
    file: File,
    tolerance: Annotated[
        float | None, _option("--tolerance", "D", "How near the target the reading must stay.")
    ] = None,
    target: Annotated[
        float | None, _option("--target", "V", "The final reading. Default: where the record settles.")
    ] = None,
    as_json: JsonOption = False,
    *,
    table: TableOptions,
) -> None:
    """Measure the warm-up time (ISO 9169 6.3).

    FILE has the columns seconds,value and may have characteristic,tolerance,target. With no target, it is the mean of
    the last quarter, and the last half must lie within tolerance. The exit status is 1 if the analyzer never settles.
    """
    from aqdaq.cli.calc.bench_tests import run_warm_up

    show(run_warm_up(file, table, tolerance, target), as_json)


@calc.command()
@with_table_options
def unattended(
    file: File,
    service: Annotated[
        list[str] | None,
        _option("--service", "TIME", "When it was serviced. May be repeated. Default: the first check."),
    ] = None,
    zero_limit: Annotated[float, _option("--zero-limit", "D", "The allowed zero error, in the file's unit.")] = 4,
    span_limit: Annotated[float, _option("--span-limit", "PERCENT", "The allowed span error.")] = 5,
    span_reference: SpanReference = None,
    utc_offset: Offset = None,
    as_json: JsonOption = False,
    *,
    table: TableOptions,
) -> None:
    """Find the period of unattended operation (ISO 9169 6.3).

    FILE holds checks, as for drift. If none is out of limits, the result is only a lower bound.
    """
    from aqdaq.cli.calc.checks import read_checks, run_unattended

    checks, offset = read_checks(file, span_reference, table, utc_offset)
    show(run_unattended(checks, offset, service or [], zero_limit, span_limit), as_json)


@calc.command()
@with_table_options
def precision(file: File, as_json: JsonOption = False, *, table: TableOptions) -> None:
    """Calculate precision and bias of QC checks (40 CFR 58).

    FILE has the columns qc,qc_reference and may have channel. It can also be the AQS API's JSON of one-point QC checks.
    """
    from aqdaq.cli.calc.precision import run

    show(run(file, table), as_json)


@calc.command()
def conformity(
    value: Annotated[float, _option("--value", "Y", "The result.")],
    expanded: Annotated[float | None, _option("--expanded", "U", "Its expanded uncertainty.")] = None,
    lower: Annotated[float | None, _option("--lower", "LIMIT", "The lower limit.")] = None,
    upper: Annotated[float | None, _option("--upper", "LIMIT", "The upper limit.")] = None,
    k: Annotated[float | None, _option("--k", "K", "The coverage factor. Default: 2, or Student's at 95 %.")] = None,
    dof: Annotated[float | None, _option("--dof", "F", "Degrees of freedom, for Student's probabilities.")] = None,
    rule: RuleOption = None,
    guard: GuardOption = None,
    probability: ProbabilityOption = None,
    as_json: JsonOption = False,
) -> None:
    """Decide whether a result meets its limits.

    The exit status is 1 unless it conforms.
    """
    from aqdaq.metrology.conformity import Requirement, decide
    from aqdaq.reports.calculation.to_json import conformity_json
    from aqdaq.reports.text.decision import conformity_lines

    requirement = Requirement(lower, upper, rule or "simple", guard, probability)
    result = conformity_json(decide(value, requirement, expanded, k, dof))
    show(Answer(result, conformity_lines(result), passed=result["decision"] == "conforms"), as_json)


@calc.command("error-budget")
def error_budget(file: File, as_json: JsonOption = False) -> None:
    """Calculate a manual method's total error (GOST 12.1.016).

    FILE is TOML. It has `observations`, or a [[level]] table with them for each level, and may have the method's own
    `n`. Its table [systematic_percent] takes standards, instrument, calibration_curve, sampling and measurement. Each
    is one of these parts, or a table of them under names of your own, which add in quadrature:

    \b
    0.3
        a known error, in percent
    { tolerance = 0.0001, amount = 0.05, weighings = 2 }
        a flask, pipette, balance or gauge: 100·weighings·tolerance/amount
    { deviation = 3, celsius = 27 }
        temperature: 100·deviation/(273 + celsius)
    { absorbers = [98, 1.5, 0.5] }
        breakthrough: the percentage that passes the first absorber
    { initial = 50, found = 51 }
        storage or interferents: 100·|initial − found|/initial
    { levels = [[...], ...] }
        the calibration curve, as 5 to 10 levels of 6 concentrations:
        a replicate's worst deviation from its level's mean

    Name a part `interferents` to have selectivity judged. The exit status is 1 if the method is not acceptable.
    """
    from aqdaq.cli.calc.error_budget import run

    show(run(file), as_json)


@calc.command()
def sample(
    mass: Annotated[float, _option("--mass", "UG", "The mass found, in µg.")],
    volume: Annotated[float, _option("--volume", "LITRES", "The air that was drawn.")],
    temperature: Annotated[float, _option("--temperature", "CELSIUS", "The temperature of that air.")],
    pressure: Annotated[float, _option("--pressure", "KPA", "The pressure of that air.")],
    aliquot: Annotated[float | None, _option("--aliquot", "ML", "The part of the solution that was analysed.")] = None,
    solution: Annotated[float | None, _option("--solution", "ML", "The whole solution.")] = None,
    residual: Annotated[float, _option("--residual", "KPA", "The pressure left in an evacuated vessel.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Calculate a sample's concentration (GOST 12.1.016)."""
    from aqdaq.metrology import manual_samples

    litres = manual_samples.standard_volume(volume, temperature, pressure, residual)
    result = manual_samples.sample(mass, litres, aliquot, solution)
    lines = [f"Volume at 20 °C and 101.3 kPa: {litres:.4g} l", f"Concentration: {result.concentration:.4g} mg/m³"]
    show(Answer(asdict(result), lines), as_json)
