"""What is known about a reading or an average besides its value."""

from enum import IntFlag
from functools import cache


class Flag(IntFlag):
    """The bits are stored: add new ones, and never renumber. The word for a flag is its name in lower case."""

    # A reading with any of these is excluded from averages.
    ZERO = 1 << 0
    SPAN = 1 << 1
    RECOVERY = 1 << 2
    MAINTENANCE = 1 << 3
    INVALID = 1 << 4

    # Why it is invalid.
    FAULT = 1 << 5  # the analyzer reports a fault that spoils the measurement
    NO_DATA = 1 << 6  # NaN, XXXX or a code for "no data"
    ERROR_REPLY = 1 << 7
    BAD_CHECKSUM = 1 << 8
    MALFORMED = 1 << 9
    BAD_UNIT = 1 << 10  # the analyzer's unit cannot be turned into the channel's

    # Remarks that leave it valid.
    WARNING = 1 << 11  # the analyzer warns of something
    CLOCK = 1 << 12  # the logger's clock was in doubt
    BACKFILL = 1 << 13  # read afterwards from the analyzer's own log
    IMPORTED = 1 << 14
    PRECORRECTED = 1 << 15  # imported already corrected, so no correction applies
    EDITED = 1 << 16  # an annotation changed whether it is valid

    # On averages.
    UNCORRECTED = 1 << 17  # no usable check applies
    PROVISIONAL = 1 << 18  # the next check will revise it
    SUSPECT = 1 << 19  # it lies between the usable checks around a failed one
    INCOMPLETE = 1 << 20  # too little of it is covered
    COARSE = 1 << 21  # made from readings that each represent more than a minute
    FAILED_CHECK = 1 << 22  # invalid, because a check failed and nobody has yet decided what that means

    # On a calibration coefficient: the unit that the analyzer gave it in. With neither, ppb or no concentration.
    PER_MILLION = 1 << 23  # ppm or mg/m3
    BY_MASS = 1 << 24  # ug/m3 or mg/m3

    # Why it is invalid.
    OUT_OF_RANGE = 1 << 25  # outside the channel's valid range, or a device's code for an error

    # What an imported file said of a valid value.
    BELOW_DETECTION = 1 << 26  # it is under the detection limit
    SUBSTITUTED = 1 << 27  # half the detection limit stands in for what was measured
    CCQM_2019 = 1 << 28  # ozone, on the absorption cross-section CCQM.O3.2019


#: Bits 31 and up are not flags: an imported reading keeps its format's own null code there.
ALL_FLAGS = (1 << 31) - 1
#: A reading with any of these is excluded from averages.
NOT_COUNTED = int(Flag.ZERO | Flag.SPAN | Flag.RECOVERY | Flag.MAINTENANCE | Flag.INVALID)
#: These describe one gas's value, so NO2 does not take them from NO or NOx.
DESCRIBES_VALUE = int(Flag.BELOW_DETECTION | Flag.SUBSTITUTED | Flag.CCQM_2019)
#: A valid average that is imported from one of aqdaq's own exports keeps these.
KEPT_ON_IMPORT = int(Flag.WARNING | Flag.CLOCK | Flag.SUSPECT) | DESCRIBES_VALUE
#: These say how a value was corrected. NOx is reported as NO + NO2, so it takes them from NO.
OF_THE_CORRECTION = int(Flag.UNCORRECTED | Flag.PROVISIONAL | Flag.SUSPECT)

_WORDS = {flag: name.lower().replace("_", "-") for name, flag in Flag.__members__.items()}
FLAG_BY_WORD = {word: flag for flag, word in _WORDS.items()}


@cache
def flag_words(flags: int) -> tuple[str, ...]:
    """Return the word for each flag that is set, in the order of their bits."""
    return tuple(word for flag, word in _WORDS.items() if flags & flag)
