"""G3-PLC (ITU-T G.9903) in the CENELEC-A band."""
