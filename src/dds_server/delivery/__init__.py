"""Putting one file in place at a target, so that it is whole from the moment that it has its name."""
