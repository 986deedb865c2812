"""The flags of EBAS, the database of EMEP, ACTRIS and GAW. A value has any number of them, each of three digits."""

import re
from collections.abc import Mapping

from aqdaq.errors import InputError
from aqdaq.exchange.column_roles import NO_READING
from aqdaq.exchange.tables.grids.grid import quoted
from aqdaq.flags import NOT_COUNTED, Flag

_VALID = """
    100 101 102 103 110 111 120 185 186 187 188 189 190 191 210 211 220 247 248 249 250 257 258 275 276 298 299 370 380
    382 388 390 392 394 410 411 420 440 450 457 458 470 472 475 476 498 499 521 531 532 555 556 557 558 559 630 632 640
    644 645 647 648 649 650 651 652 653 654 655 656 657 660 662 665 668 674 675 676 678 679 680 740 741 760 770 771 781
    782 797 798
"""
_INVALID = """
    251 256 259 260 277 278 389 391 393 395 451 452 456 459 460 471 477 478 530 533 534 540 541 549 565 566 567 568 578
    591 593 599 620 635 641 646 658 659 663 664 666 669 670 677 681 699 701 750 783 784 799 890 899 900 990 999
"""
_BELOW_DETECTION = "147 780"
_CALIBRATION = "682 683 684 685 980"
_FLAGS = {
    code: int(flags)
    for codes, flags in (
        (_VALID, 0),
        (_INVALID, Flag.INVALID),
        (_BELOW_DETECTION, Flag.BELOW_DETECTION),
        (_CALIBRATION, Flag.ZERO | Flag.SPAN),
    )
    for code in codes.split()
}
#: "Checked by the data originator", which overrides every flag that says invalid.
_CHECKED = "100"


def codes_in(numflag: str) -> str:
    """Rewrite a cell of a `numflag` column as its codes: `0.456100000` as `456 100`. Other text is left as it is."""
    match = re.fullmatch(r"[09](?:\.(\d{0,60}))?", numflag, re.ASCII)
    if not match:
        return numflag
    # A spreadsheet drops the zeros at the end, so that 100 is written 0.1.
    codes = [digits.ljust(3, "0") for digits in re.findall(r"\d{1,3}", match[1] or "")]
    return " ".join(dict.fromkeys(code for code in codes if code != "000"))


def flags_of(stated: Mapping[str, int], codes: str, value: str) -> int:
    """Return the flags of a value with these `codes`. `stated` holds the codes of --valid and --invalid."""
    flags = 0
    for code in codes.split():
        if code not in stated and code not in _FLAGS:
            raise InputError(
                f"the EBAS flag {quoted(code)} is not known. Add --valid {quoted(code)} or --invalid {quoted(code)}."
            )
        flags |= stated[code] if code in stated else _FLAGS[code]
    is_overruled = any(stated.get(code) for code in codes.split())
    if _CHECKED in codes.split() and not is_overruled:
        flags &= ~NOT_COUNTED
    return NO_READING if flags == Flag.INVALID and not value else flags
