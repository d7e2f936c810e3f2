"""Which period, and which lane, does a count belong to? A vehicle must be counted once, however the feed reports it.

| module | question | used by |
| --- | --- | --- |
| `resent` | Is this record an earlier one, logged again? | `ingest` |
| `periods` | Does this record hold its whole gap, or were the polls after it lost? | `ingest` |
| `zeros` | Was there no vehicle in this hole, or no feed? | `ingest`, `prepare`, forecasts |
| `shared_lanes` | Do two detectors of one lane see the same vehicles? Which is used when? | `prepare`, forecasts |

Limits:

- If every second poll is lost from a detector's first day on, only occupancy and speed can show it, and only beside
  detectors that have the right interval.
- Two detectors that disagree about the same vehicles as much as two lanes do are taken for two lanes.
"""
