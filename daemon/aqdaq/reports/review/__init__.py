"""A month's review: what a person must still decide, and the edits that settle it, sign it off and reopen it."""
