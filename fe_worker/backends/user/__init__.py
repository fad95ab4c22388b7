"""What the back ends share that call a user's Python function."""
