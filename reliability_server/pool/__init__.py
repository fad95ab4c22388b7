"""Where model runs happen: the broker, its workers and the store."""
