"""Design for a target reliability."""
