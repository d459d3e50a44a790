"""The queue of records that the broker has not yet acknowledged."""
