"""Admission, quotas, the queue, workers and schedules."""
