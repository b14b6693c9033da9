"""A pack's whole life, bypassed and as a fixed string, from sample days and jumps between them."""
