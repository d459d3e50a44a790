"""ISDB-T one-seg (ARIB STD-B31, ABNT NBR 15601): layer A on the centre segment."""
