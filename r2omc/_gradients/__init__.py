"""Derivatives of the answer, not of the iterations that found it.

There are two estimators. The first pass's `roots` move with the data and the model, and
other `particles` stay put and are reweighted. `attach` picks one that is right for the
arrays that are differentiated, or gives one of the `refusals`. None of this is traced unless
a derivative is taken.
"""
