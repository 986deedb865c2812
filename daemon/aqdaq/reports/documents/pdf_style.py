"""The page, the lettering, and text made safe for reportlab, whose paragraphs are markup."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from xml.sax.saxutils import escape

from reportlab.lib.colors import HexColor
from reportlab.lib.enums import TA_LEFT, TA_RIGHT
from reportlab.lib.pagesizes import A4
from reportlab.lib.styles import ParagraphStyle
from reportlab.lib.units import mm
from reportlab.pdfbase import pdfmetrics
from reportlab.pdfbase.ttfonts import TTFont
from reportlab.platypus import Paragraph

from aqdaq.errors import AqdaqError
from aqdaq.reports.documents.content import TONES
from aqdaq.reports.documents.words import legible

REGULAR, BOLD = "DejaVuSans", "DejaVuSans-Bold"
MARGIN = 17 * mm
WIDTH = A4[0] - 2 * MARGIN
BODY, CELL, SMALL = 8.0, 7.6, 6.6


@cache
def load_fonts() -> frozenset[int]:
    """Gives the characters that both fonts have. They are found without importing matplotlib, which is slow."""
    package = find_spec("matplotlib")
    folder = Path(package.origin if package and package.origin else "").parent / "mpl-data" / "fonts" / "ttf"
    if not (folder / f"{BOLD}.ttf").is_file():
        raise AqdaqError("a PDF needs the DejaVu fonts that come with matplotlib. Run `pip install matplotlib`.")
    regular, bold = (TTFont(name, str(folder / f"{name}.ttf")) for name in (REGULAR, BOLD))
    pdfmetrics.registerFont(regular)
    pdfmetrics.registerFont(bold)
    pdfmetrics.registerFontFamily(REGULAR, normal=REGULAR, bold=BOLD)
    return frozenset(regular.face.charToGlyph) & frozenset(bold.face.charToGlyph)


def printable(text: str) -> str:
    """A character that the fonts lack is given by its number. As empty boxes, two names could not be told apart."""
    text = legible(text)
    if text.isascii():
        return text
    return "".join(char if ord(char) in load_fonts() and ord(char) <= 0xFFFF else ascii(char)[1:-1] for char in text)


def markup(text: str) -> str:
    return escape(printable(text))


def text_width(text: str, size: float, bold: bool = False) -> float:
    return pdfmetrics.stringWidth(text, BOLD if bold else REGULAR, size)


def paragraph(
    marked_up: str, size: float = BODY, colour: str = TONES["ink"], *, bold: bool = False, right: bool = False
) -> Paragraph:
    return Paragraph(marked_up, _style(size, colour, bold, right))


@cache
def _style(size: float, colour: str, bold: bool, right: bool) -> ParagraphStyle:
    return ParagraphStyle(
        "text",
        fontName=BOLD if bold else REGULAR,
        bulletFontName=REGULAR,
        fontSize=size,
        leading=1.32 * size,
        textColor=HexColor(colour),
        alignment=TA_RIGHT if right else TA_LEFT,
    )
