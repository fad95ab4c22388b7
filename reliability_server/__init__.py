"""The driver: reliability methods, and the pool that runs their model."""
