"""Life inside python-control: entry points, comparisons and plots.

May import every other folder.
"""
