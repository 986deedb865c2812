"""The audited changes that people make to stored data."""

from typing import Annotated

from pydantic import Field

from aqdaq.processing.edits.amend_check import AmendCheck
from aqdaq.processing.edits.analyzers import InstallAnalyzer, SetConverter
from aqdaq.processing.edits.annotate import Annotate
from aqdaq.processing.edits.cylinders import AddCylinder, AmendCylinder, ChangeCylinder, ConnectCylinder
from aqdaq.processing.edits.imports import ImportChecks, ImportReadings, WithdrawImport
from aqdaq.processing.edits.note import AddNote
from aqdaq.processing.edits.recompute import Recompute
from aqdaq.processing.edits.undo import UndoRevision

__all__ = [
    "AddCylinder",
    "AddNote",
    "AmendCheck",
    "AmendCylinder",
    "Annotate",
    "AnyEdit",
    "ChangeCylinder",
    "ConnectCylinder",
    "ImportChecks",
    "ImportReadings",
    "InstallAnalyzer",
    "Recompute",
    "SetConverter",
    "UndoRevision",
    "WithdrawImport",
]

#: Any edit, as it is sent to the daemon. Its field `edit` says which.
AnyEdit = Annotated[
    AddNote
    | Annotate
    | AmendCheck
    | Recompute
    | ImportReadings
    | ImportChecks
    | WithdrawImport
    | UndoRevision
    | AddCylinder
    | AmendCylinder
    | ConnectCylinder
    | ChangeCylinder
    | InstallAnalyzer
    | SetConverter,
    Field(discriminator="edit"),
]
