"""A request's path, from its admission to its response."""
