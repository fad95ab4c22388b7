"""The ways to the means and covariances of quantities."""
