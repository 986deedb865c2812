"""Reading the equipment records: which analyzer, cylinder and converter efficiency applied at a time.

The edits that store them are `aqdaq.processing.edits.cylinders` and `aqdaq.processing.edits.analyzers`.
"""
