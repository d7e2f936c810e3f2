"""Which readings can be trusted?

The rules come from Caltrans PeMS and MnDOT's IRIS. They also compare each lane with the lanes beside it, so that a
real queue is not taken for a fault, and spare the zeros that the road explains. Start with `diagnose.diagnose`. The
modules, in reading order:

    faults        the kinds of fault, the values that each one masks, and the range check of single readings
    evidence      what the rules look at: traffic in five-minute blocks, and unbroken runs of readings
    run_rules     faults that last without a break: stuck on, dead and frozen
    window_rules  faults that show in a share of the readings, such as chatter and spikes
    spells        what a road is judged on: each lane's blocks, its past, and the spells in which nothing passes
    closures      whole stations at which nothing passes: a standstill, a closed road, or failed sensors
    road          those, closed lanes, and the zeros that a detector's own past shows to be false
    diagnose      applies all the rules to a day, and gives each detector a status and a reason
    causal        the run rules in a form that uses no later reading, for the inputs of forecasts

To add a rule, write a function in `run_rules` or `window_rules`, and give its fault an entry in `faults`.
"""
