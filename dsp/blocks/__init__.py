"""Filters, resamplers, loops and channel models that the receivers share."""
