"""What a simulated pack is made of: the built-in cells, PyBaMM's, or a user's own."""
