"""What Monte Carlo samples cost the driver, in time and in memory, where the model is a formula."""

import time
import tracemalloc

import numpy as np

from benchmarks.held_out import HeldOut, along
from reliability_server.methods import monte_carlo


def simulate(inputs, design, samples):
    g = HeldOut("plane", inputs, f"3 - {along(1, inputs)}", 0.0).limit_state(samples)
    options = monte_carlo.Options(samples=samples, design=design)
    return lambda: monte_carlo.run(g, options, np.random.default_rng(0))


def bare(inputs):
    """NumPy alone: the random numbers and the formula."""
    rng = np.random.default_rng(0)
    return sum((rng.standard_normal((10_000, inputs)).sum(axis=1) > 3).sum() for _ in range(100))


def seconds(work, *arguments):
    started = time.process_time()
    work(*arguments)
    return time.process_time() - started


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main():
    simulate(2, "sobol", 1000)()  # the imports
    print("| inputs | design | s for 1e6 | times NumPy alone | MB at 1e5 | MB at 1e6 |")
    print("|---" * 6 + "|")
    for inputs in (2, 50):
        floor = seconds(bare, inputs)
        for design in ("random", "latin_hypercube", "sobol"):
            took = seconds(simulate(inputs, design, 10**6))
            small, large = (peak_megabytes(simulate(inputs, design, n)) for n in (10**5, 10**6))
            figures = f"{took:.2f} | {took / floor:.1f} | {small:.1f} | {large:.1f}"
            print(f"| {inputs} | {design} | {figures} |")


if __name__ == "__main__":
    main()
