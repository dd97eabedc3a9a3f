"""The design calls, and the objects that they return.

May import every folder but `_toolbox`.
"""
