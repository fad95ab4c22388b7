"""The parts of `auto`: a search for failure regions, a surrogate, and sampling that it steers."""
