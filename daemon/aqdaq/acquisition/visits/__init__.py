"""The guided routines of a site visit: recalibrating an analyzer, and swapping it.

`visit` is one routine's state, `runner` takes it through its steps, and `wording` says what the technician is to do.
"""
