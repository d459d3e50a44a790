"""From bytes to fields, and to the PANs that they show."""
