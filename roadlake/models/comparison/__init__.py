"""Which detectors are wrong although their readings look plausible: they are compared with each other and their past.

A sensor's fault stays at its own place, while a change of the road shows at the stations beyond it too. Most ramps are
not counted, so neighbours' counts differ for good reasons. The rules therefore judge a *change* in the ratio between
detectors, or a value that no road has between such neighbours. Where the evidence could also be the road's doing, the
detector is flagged and its values are kept.

All rules work on hourly values of the whole site. In the order in which `compare.find_faults` applies them:

| module | finds | needs earlier days |
| --- | --- | --- |
| `identity` | detectors that carry one and the same series, and pairs whose IDs were swapped | only for swaps |
| `levels` | counts and speeds that no road has between such neighbours | no |
| `changes` | a lane or a station whose ratio to the others has changed | yes |

`hourly` holds the inputs, the findings and the neighbours of a station. Start with `compare`.
`tasks/prepare/comparison.py` reads the inputs from the lake, and puts the findings into words.

Limits:

- A count that was off by less than about a half on every known day looks like an uncounted ramp. It is found only
  if the occupancy contradicts it, or if the stations either side agree exactly.
- A fault that has lasted for more than half of the earlier days has become the usual value, unless `levels` finds it.
- An hour is the shortest time for which a fault is found, and a fault is masked for whole hours.
- Zeros are not judged here: whether they are a closure or a dead detector needs finer times.
- Two adjacent stations that change alike are taken for the road.
- A ramp or a junction has no neighbours that carry its vehicles, so only copies and swaps are found there.

Faults that show in a detector's own readings, such as a dead or stuck one, are in `roadlake.models.health`.
"""
