"""DLMS/COSEM, the application layer that PRIME and G3 share."""
