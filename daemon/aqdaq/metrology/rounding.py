"""Rounding for people: half away from zero, once, as the last step."""

from decimal import ROUND_HALF_UP, Context, Decimal

_WIDE = Context(prec=700, rounding=ROUND_HALF_UP)


def rounded(value: float, decimals: int) -> Decimal:
    """Twelve digits are kept first, so that a mean of 40.5 that came out as 40.49999999999999 still goes up."""
    return _WIDE.add(
        _WIDE.quantize(Decimal(f"{value:.12g}"), Decimal(1).scaleb(-decimals)), Decimal(0).scaleb(-decimals)
    )


def decimals_for(value: float, digits: int) -> int:
    """The decimal places that show so many significant digits; negative for tens and above."""
    return digits - 1 - Context(prec=digits, rounding=ROUND_HALF_UP).create_decimal(f"{value:.12g}").adjusted()


def significant(value: float, digits: int = 2) -> str:
    return f"{rounded(value, decimals_for(value, digits)):f}" if value else "0"


def with_uncertainty(value: float, expanded: float | None) -> str:
    """`38 ± 10`: U to two significant digits, and the value to match. With no U, the value to four digits."""
    if not expanded:
        return significant(value, 4) + ("" if expanded is None else " ± 0")
    return f"{rounded(value, decimals_for(expanded, 2)):f} ± {significant(expanded)}"
