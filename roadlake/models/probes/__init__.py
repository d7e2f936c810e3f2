"""Probe vehicles: how few reports are enough to estimate speeds as they arrive? (Coric, chapter 2)

Modules, in reading order:
    strategies: the ten rules for which reports are sent. Start at `replay`, which tries a rule on known traffic.
    server: the estimation server's loop over a day: receive the reports, estimate, and correct for silence.
    knn_gp: the server's estimator, a Gaussian process on the nearest recent samples.

The fusion of real probes with detectors is in `models.state.fusion`.
"""
