"""`review`, `settle`, `sign-off` and `reopen`: from a month's open questions to its lock."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from aqdaq.cli.output import print_json, print_table
from aqdaq.cli.report_options import ChannelsOption, OneMonthOption, chosen_month
from aqdaq.cli.station_access import make_change, reading
from aqdaq.cli.station_options import (
    ConfigOption,
    DryRunOption,
    JsonOption,
    ReasonOption,
    YesOption,
    build,
    time_option,
)
from aqdaq.clock import Clock
from aqdaq.config import load_station
from aqdaq.formatting import joined, minute_text, month_name
from aqdaq.text_layout import paragraph
from aqdaq.timebase import Month

if TYPE_CHECKING:
    from aqdaq.reports.review.questions import ChannelReview, SharedQuestion

app = typer.Typer()

RequiredMonthOption = Annotated[str, typer.Option("--month", metavar="MONTH", help="Such as 2026-01.")]


@app.command()
def review(
    month: OneMonthOption = None,
    channels: ChannelsOption = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
) -> None:
    """List what a person must still decide about a month.

    For a month that is signed off, it lists the reasons to reopen it.
    """
    from aqdaq.reports.review.month import review_month
    from aqdaq.reports.review.questions import question_json, shared_questions

    station = load_station(config)
    offset = station.utc_offset
    now = Clock().now()
    chosen = chosen_month(month, now, offset)
    with reading(station) as reader:
        reviews = review_month(reader, chosen, now, channels)
        questions = shared_questions(reader, reviews)
        has_data = chosen in reader.months()
    if as_json:
        print_json([question_json(question, chosen, offset) for review in reviews for question in review.questions])
    elif not has_data:
        print(f"Station {station.id} has no data of {month_name(chosen)}.")
    else:
        print(f"Station {station.id}, {month_name(chosen)}\n")
        _print_levels(reviews, offset)
        for shared in questions:
            _print_question(shared, chosen, offset)
        _print_next_step(reviews, chosen)


@app.command()
def settle(
    channel: Annotated[str, typer.Argument(help="The channel that the question is about.")],
    month: RequiredMonthOption,
    kind: Annotated[str, typer.Option("--kind", metavar="KIND", help="Its kind, as `review` gives it.")],
    reason: ReasonOption,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Its start, if there are several of that kind.")
    ] = None,
    action: Annotated[
        Literal["stand", "invalid", "void", "accept", "adjusted"],
        typer.Option("--as", help="What you decided. `stand` means that you looked, and the data are right."),
    ] = "stand",
    at: Annotated[
        str | None, typer.Option("--at", metavar="TIME", help="With `--as adjusted`: when it was recalibrated.")
    ] = None,
    code: Annotated[str | None, typer.Option(help="With `--as invalid`: the AQS null code, such as AN.")] = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Decide one question that `review` lists.

    The decision covers the same question of the analyzer's NO, NOx and NO2.
    """
    from aqdaq.reports.review.edits import Settle

    station = load_station(config)
    edit = build(
        Settle,
        month=month,
        channel=channel,
        kind=kind,
        start=time_option("--from", start, station.utc_offset),
        action=action,
        at=time_option("--at", at, station.utc_offset),
        code=code,
        reason=reason,
    )
    make_change(station, edit, dry_run=dry_run, yes=yes)


@app.command("sign-off")
def sign_off(
    month: RequiredMonthOption,
    level: Annotated[Literal["verified", "ratified"], typer.Option(help="Both lock the month. Ratified is the last.")],
    reason: ReasonOption,
    channels: ChannelsOption = None,
    dry_run: DryRunOption = False,
    config: ConfigOption = None,
) -> None:
    """Sign a month off, which locks its hours and its reports.

    It is refused while `review` lists a question, or before the month's last hours are final.
    """
    from aqdaq.reports.review.edits import SignOff

    edit = build(SignOff, month=month, level=level, channels=channels or [], reason=reason)
    # It changes no hour, so there is nothing to ask about.
    make_change(load_station(config), edit, dry_run=dry_run, yes=True)


@app.command()
def reopen(
    month: RequiredMonthOption,
    reason: ReasonOption,
    channels: ChannelsOption = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    config: ConfigOption = None,
) -> None:
    """Unlock a signed month, and apply what has arrived since."""
    from aqdaq.reports.review.edits import Reopen

    edit = build(Reopen, month=month, channels=channels or [], reason=reason)
    make_change(load_station(config), edit, dry_run=dry_run, yes=yes)


def _print_levels(reviews: Sequence["ChannelReview"], offset: int) -> None:
    rows = []
    for review in reviews:
        signed = review.signature
        signed_by = f"{signed.who}, {minute_text(signed.made, offset)}" if signed else None
        rows.append([review.channel, review.level, signed_by, review.report["n"], len(review.questions)])
    print_table(["channel", "level", "signed by", "valid hours", "open questions"], rows)


def _print_question(shared: "SharedQuestion", month: Month, offset: int) -> None:
    from aqdaq.reports.review.questions import ACTIONS, command, settle_command

    question = shared.first
    when = f"{minute_text(question.start, offset)} to {minute_text(shared.end, offset)}"
    print(f"\n{joined(shared.channels)}: {question.kind}, {when}")
    print("\n".join(paragraph(shared.text, "  ")))
    settle = settle_command(question, month, offset)
    actions = ACTIONS[question.kind]
    if "reopen" in actions:
        print(f"  {actions['reopen']}: {command(question, month, 'reopen', offset)} --reason WHY")
    print(f"  To settle it: {settle} --reason WHY")
    for action, label in actions.items():
        if action != "reopen":
            options = command(question, month, action, offset).removeprefix(settle)
            print(f"   {options:<26}{label}")


def _print_next_step(reviews: Sequence["ChannelReview"], month: Month) -> None:
    channels_by_cause: dict[str, list[str]] = {}
    for review in reviews:
        if review.not_final:
            channels_by_cause.setdefault(review.not_final, []).append(review.channel)
    for cause, names in channels_by_cause.items():
        print("", *paragraph(f"{joined(names)} cannot be signed off yet. {cause}"), sep="\n")
    if channels_by_cause or any(review.questions for review in reviews):
        return
    print("\nNothing is left to decide.")
    levels = {review.level for review in reviews}
    if levels - {"ratified"}:
        level = "verified" if "unreviewed" in levels else "ratified"
        print(f"To sign it off: aqdaq sign-off --month {month} --level {level} --reason WHY")
