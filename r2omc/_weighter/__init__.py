"""Weighters: how much each proposed position counts."""
