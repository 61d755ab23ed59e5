"""Runs the unit, the Dockerfile and the StatefulSet with the tools that they are written for."""
