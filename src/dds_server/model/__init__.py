"""The words that the core, the dialects and the front ends share."""
