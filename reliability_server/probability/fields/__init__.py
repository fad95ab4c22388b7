"""Random fields, each reduced to map(mean + modes @ coefficients) at the model's points."""
