"""Taking one change back.

An undo is a record that names a revision. The reader then leaves out that revision's annotations, records and
settings. Checks and imports are not read through such a filter, so they are put back here. Undoing an undo puts the
original change in force again.
"""

from aqdaq.processing.edits.undo.contents import SEEN_ADJUSTMENT, is_routine
from aqdaq.processing.edits.undo.edit import UndoRevision
from aqdaq.processing.edits.undo.listing import ChangeEntry, describe_change

__all__ = ["SEEN_ADJUSTMENT", "ChangeEntry", "UndoRevision", "describe_change", "is_routine"]
