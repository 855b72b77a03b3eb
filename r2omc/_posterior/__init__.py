"""The posterior: its summaries, its density, its diagnostics and its file format."""
