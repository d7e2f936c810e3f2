"""The particle filters `lnctm_pf` and `scm_pf`: one localised filter, run on two stochastic traffic models.

The modules, in reading order:

    methods       Start here. The two methods fit a model to the corridor's day, and run the filter on it.
    filter        The filter for any model on a line of cells: predict, reweight, resample.
    observations  What the filter observes: stations, probes, and Kriged values for missing readings.
    road          What the models are given: fundamental diagrams, ramp flows and the size of the disturbances.
    base          What the two models share: the layout of their arrays, and how a step begins and ends.
    lnctm         Pascale's link-node cell transmission model.
    scm           Offor's stochastic compositional model.
"""
