"""Global search for the maximum of a function that is known only by its values.

`sampling` finds the scale and the starts; `newton` and `cma_es` climb from them, as `polish` directs;
`multistart` repeats that while it pays; `warm_starts` shares the peaks among the states of a batch.
"""
