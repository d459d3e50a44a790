"""Getting records and retained topics to the broker, whatever it refuses, discards or chokes on."""
