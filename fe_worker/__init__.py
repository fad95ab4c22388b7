"""The worker: runs a finite element code for a driver."""
