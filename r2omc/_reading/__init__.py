"""Read a simulator's likelihood from the graph of its trace.

From each output, `walk` goes back through the `rules` to the draw that accounts for it.
`planner` puts those walks in an order in which each needs only what is known by then, and
declares hidden the draws that no output reveals. `integration` and `filters` sum those
out. All of this is decided from shapes alone; values appear only when a plan is run.
"""
