"""BitScope oscilloscopes, alone or in relay."""
