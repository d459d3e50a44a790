"""Stand-ins that speak each device's own protocol."""
