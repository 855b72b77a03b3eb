"""The pipeline: the eight components, run in order."""
