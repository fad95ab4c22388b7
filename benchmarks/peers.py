"""The public problems in the terms of OpenTURNS and of Pystra, with their calls counted."""

import numpy as np

from protocol.formula import Formula


class BlackBox:
    """g at rows of the variables."""

    def __init__(self, problem):
        self.names, self.formula, self.calls = list(problem.variables), Formula(problem.g), 0

    def __call__(self, rows):
        rows = np.atleast_2d(np.asarray(rows, dtype=float))
        self.calls += len(rows)
        return self.formula.evaluate(dict(zip(self.names, rows.T, strict=True)))


def correlation_of(problem):
    names, matrix = list(problem.variables), np.eye(len(problem.variables))
    for a, b, value in problem.correlation:
        matrix[names.index(a), names.index(b)] = matrix[names.index(b), names.index(a)] = value
    return matrix


def openturns_event(problem):
    """The failure event, the inputs' law and the black box."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    families = {
        "normal": lambda v: ot.Normal(v["mean"], v["std"]),
        "lognormal": lambda v: ot.LogNormalMuSigma(v["mean"], v["std"]).getDistribution(),
        "uniform": lambda v: ot.Uniform(v["lower"], v["upper"]),
        "exponential": lambda v: ot.Exponential(1 / v["std"], v["mean"] - v["std"]),
    }
    marginals = [families[v["distribution"]](v) for v in problem.variables.values()]
    count, box = len(marginals), BlackBox(problem)
    copula = ot.IndependentCopula(count)
    if problem.correlation:  # OpenTURNS takes the correlation in normal space
        mixing = problem.limit_state().space.correlate(np.eye(count))
        normal = mixing.T @ mixing
        np.fill_diagonal(normal, 1.0)
        copula = ot.NormalCopula(ot.CorrelationMatrix(count, ((normal + normal.T) / 2).ravel()))
    law = ot.JointDistribution(marginals, copula)
    function = ot.PythonFunction(count, 1, func_sample=lambda rows: box(rows)[:, None])
    response = ot.CompositeRandomVector(function, ot.RandomVector(law))
    return ot.ThresholdEvent(response, ot.LessOrEqual(), 0.0), law, box


def pystra_model(problem):
    """The stochastic model, the limit state and the black box."""
    import pystra

    families = {
        "normal": pystra.Normal,
        "lognormal": pystra.Lognormal,
        "uniform": pystra.Uniform,
        "exponential": pystra.ShiftedExponential,
    }
    model, box = pystra.StochasticModel(), BlackBox(problem)
    for name, v in problem.variables.items():
        if v["distribution"] == "uniform":
            mean, std = (v["lower"] + v["upper"]) / 2, (v["upper"] - v["lower"]) / 12**0.5
        else:
            mean, std = v["mean"], v["std"]
        model.add_variable(families[v["distribution"]](name, mean, std))
    if problem.correlation:
        model.set_correlation(pystra.CorrelationMatrix(correlation_of(problem)))
    state = pystra.LimitState(lambda **x: box(np.column_stack([x[name] for name in box.names])))
    return model, state, box
