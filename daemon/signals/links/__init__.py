"""What the bench links have in common."""
