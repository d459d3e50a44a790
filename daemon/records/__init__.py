"""Records on their way out: the envelope, the pipeline, text, plots and files."""
