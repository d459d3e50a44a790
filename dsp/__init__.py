"""Signal processing: arrays in, values out. No files, clocks, threads or printing."""
