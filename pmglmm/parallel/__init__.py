"""Threads and executors, whose number never changes a result."""
