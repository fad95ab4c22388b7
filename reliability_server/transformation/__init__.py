"""The probabilistic transformation method: a response is inverted along lines."""
