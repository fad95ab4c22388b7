"""From points in standard normal space to limit-state values, through the model."""
