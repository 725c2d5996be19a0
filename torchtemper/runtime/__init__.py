"""Random streams, precision, compilation and storage."""
