"""Adds to a restored database what it lacks of the one that it replaces: measurements and people's changes."""

from aqdaq.processing.writing.merge.databases import Databases, Kept
from aqdaq.processing.writing.merge.replay import keep_all, keep_decisions
from aqdaq.processing.writing.merge.sign_offs import describe_levels

__all__ = ["Databases", "Kept", "describe_levels", "keep_all", "keep_decisions"]
