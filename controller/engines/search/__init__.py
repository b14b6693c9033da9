"""The `search` engine: branch and bound on the exact model."""
