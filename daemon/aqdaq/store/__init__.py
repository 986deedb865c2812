"""The database, its one writer and the spool before it. All SQL is here."""
