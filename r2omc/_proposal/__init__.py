"""Proposals: from regions to weighted particles."""
