"""Every edit that a station takes. Those of a review calculate reports, and so cannot be listed in `processing`."""

from typing import Annotated

from pydantic import Field

from aqdaq.processing.edits import AnyEdit
from aqdaq.reports.review.settle import Settle
from aqdaq.reports.review.sign_off import Reopen, SignOff

__all__ = ["EveryEdit", "Reopen", "Settle", "SignOff"]

EveryEdit = Annotated[AnyEdit | Settle | SignOff | Reopen, Field(discriminator="edit")]
