"""A JSON Schema for each kind of record, as <kind>.json."""
