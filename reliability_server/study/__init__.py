"""Reading, validating and running a study."""
