"""What the driver and the workers share: messages, formulas and input checks."""
