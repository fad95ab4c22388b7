"""The pool benchmark's models, for Betalink and its peers alike."""

import ctypes
import time


def trivial(a, b):
    return a - b


def sleepy(a, b):
    time.sleep(0.2)
    return a - b


def stuck(a, b):
    return ctypes.PyDLL(None).sleep(1000)  # which keeps the GIL
