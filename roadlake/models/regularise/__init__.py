"""How do readings at any times become values on a regular grid?

The method follows Junger et al., sections IV-A and IV-D. Start with `grid.regularise`. The modules, in reading order:

    samples   `Samples`, the readings of several detectors, and their causal means for the inputs of forecasts
    akima     Akima's interpolation, for many series at once
    grid      divides readings among the steps of the grid, and bridges short holes
    validity  Junger's test of whether the bridged holes were short enough
"""
