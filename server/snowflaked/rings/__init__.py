"""Consistent-hash rings."""
