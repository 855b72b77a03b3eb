"""Region builders: a set of positions around each optimum that matches the data."""
