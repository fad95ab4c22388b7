"""The HTML report of a run, and its design points for ParaView.

The figures are SVG written here: importing a plotting library takes as long as a small study.
"""
