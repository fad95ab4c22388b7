"""The pool benchmark's models, for Betalink and its peers alike."""

import time


def trivial(a, b):
    return a - b


def sleepy(a, b):
    time.sleep(0.2)
    return a - b
