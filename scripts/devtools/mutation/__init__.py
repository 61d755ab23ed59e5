"""Mutation testing: mutmut's operators make the mutants, and a fork of one pytest session tries each.

mutmut's own runner does not fit. It never removes a statement or a condition, which is how a safeguard gets
lost, and it starts a pytest session for each mutant.
"""
