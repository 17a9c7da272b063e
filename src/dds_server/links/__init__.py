"""Data in and out as it happens: links that receive, and feeds that send."""
