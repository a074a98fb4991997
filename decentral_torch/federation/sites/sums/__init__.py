"""Calls that need every member: masked sums, and gathering plain data."""
