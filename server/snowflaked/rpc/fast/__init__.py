"""Answers the most frequent calls straight from their bytes. This is the one place where speed beats clarity.

A connection offers each read to the pattern of its last call. A pattern answers only calls in the plainest
encoding that succeed at once, and leaves all else, untouched, to the general path. Property tests hold the
two paths equal.
"""
