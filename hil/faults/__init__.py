"""Fault campaigns: the real service, link and node round a simulated pack, and a judge of what it did."""
