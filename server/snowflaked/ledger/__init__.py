"""The record of issued IDs, and ID sets."""
