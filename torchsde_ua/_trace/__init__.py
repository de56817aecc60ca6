"""Graphs of torch's operations, and what can be proved from them.

`graph` is the form of a program, `operations` is the table of what is known about each operation, and `analyses` walks
a graph with one column of that table. An operation that has no row gives "unknown" in every analysis.
"""
