"""The search for failure regions, surrogates of them, and the sampling that these steer."""
