"""Cells that age: the laws, the stress that they are given, and the wear that each cell has gathered."""
