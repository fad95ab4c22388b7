"""Meshes: read from files, or built from a grid or from lists."""
