"""PRIME (ITU-T G.9904) power-line traffic."""
