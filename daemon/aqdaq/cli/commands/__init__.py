"""One module per group of commands. Each has a Typer `app`, and imports what is slow inside its commands."""
