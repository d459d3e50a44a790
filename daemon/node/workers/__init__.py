"""The two processes behind each source: one captures, one decodes."""
