"""Builds the bridge. Betalink wipes the model before, and analyses it after."""

import openseespy.opensees as ops

BOTTOM, TOP = range(1, 8), range(8, 14)
CHORDS = [(node, node + 1) for node in (*BOTTOM[:-1], *TOP[:-1])]
DIAGONALS = [(node - side, node) for node in TOP for side in (7, 6)]


def build(E1, E2, A1, A2, P1, P2, P3, P4, P5, P6):
    ops.model("basic", "-ndm", 2, "-ndf", 2)
    for node in BOTTOM:
        ops.node(node, 4.0 * (node - 1), 0.0)
    for node in TOP:
        ops.node(node, 4.0 * (node - 8) + 2, 2.0)
    ops.fix(1, 1, 1)
    ops.fix(7, 0, 1)

    for group, bars, modulus, area in ((1, CHORDS, E1, A1), (2, DIAGONALS, E2, A2)):
        ops.uniaxialMaterial("Elastic", group, modulus)
        ops.parameter(group)
        ops.parameter(group + 2)
        for tag, ends in enumerate(bars, 100 * group):
            ops.element("Truss", tag, *ends, area, group)
            ops.addToParameter(group, "element", tag, "E")
            ops.addToParameter(group + 2, "element", tag, "A")

    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for node, load in zip(TOP, (P1, P2, P3, P4, P5, P6), strict=True):
        ops.load(node, 0.0, -load)
        ops.parameter(node, "loadPattern", 1, "loadAtNode", node, 2)

    ops.system("BandSPD")
    ops.numberer("RCM")
    ops.constraints("Plain")
    ops.integrator("LoadControl", 1.0)
    ops.algorithm("Linear")
    ops.analysis("Static")
