"""The series that are most like a given one, by scikit-learn's neighbour search."""

import numpy as np
from threadpoolctl import threadpool_limits

from roadlake.models.arrays import Floats, Ints
from roadlake.models.threads import thread_count

TIE = 1e-4  # the last row counts as farther than the first by this much, in squared distance


def most_alike(own: Floats, others: Floats, count: int) -> Ints:
    """(row of `own`, count): the rows of `others` with the largest inner product. None may be longer than 1.

    Of equal rows the earlier comes first, on every machine and with any number of threads.
    """
    from sklearn.neighbors import NearestNeighbors  # slow to import, and issuing a forecast has no need of it

    # Two more coordinates: one brings all rows to the same length, so that the nearest is the most alike, and the
    # other leaves no two at the same distance.
    lacking = (1 - np.square(others).sum(axis=1, dtype=float)).clip(min=0)
    further = np.sqrt([lacking, np.linspace(0, TIE, len(others))]).T
    search = NearestNeighbors(n_neighbors=count, algorithm="brute").fit(np.hstack([others, further], dtype=np.float32))
    with threadpool_limits(thread_count(), "openmp"):
        return search.kneighbors(np.pad(own.astype(np.float32, copy=False), ((0, 0), (0, 2))), return_distance=False)
