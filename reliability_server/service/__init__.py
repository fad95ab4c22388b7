"""A standing service: one pool for many studies, and its client."""
