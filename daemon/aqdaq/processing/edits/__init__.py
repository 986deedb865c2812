"""The audited changes that people make to stored data."""

from typing import Annotated

from pydantic import Field

from aqdaq.processing.edits.amend_check import AmendCheck
from aqdaq.processing.edits.annotate import Annotate
from aqdaq.processing.edits.imports import ImportChecks, ImportReadings, WithdrawImport
from aqdaq.processing.edits.note import AddNote
from aqdaq.processing.edits.recompute import Recompute

__all__ = [
    "AddNote",
    "AmendCheck",
    "Annotate",
    "AnyEdit",
    "ImportChecks",
    "ImportReadings",
    "Recompute",
    "WithdrawImport",
]

#: Any edit, as it is sent to the daemon. Its field `edit` says which.
AnyEdit = Annotated[
    AddNote | Annotate | AmendCheck | Recompute | ImportReadings | ImportChecks | WithdrawImport,
    Field(discriminator="edit"),
]
