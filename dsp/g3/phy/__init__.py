"""From baseband to bytes, and back."""
