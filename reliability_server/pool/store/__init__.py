"""Every finished run, in SQLite. docs/store.md describes the format."""
