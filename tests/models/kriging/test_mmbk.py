import numpy as np
import pytest
from scipy.stats import multivariate_t

from roadlake.models.kriging.dense_solver import krige_with_covariance
from roadlake.models.kriging.gaps import Gaps, Layout
from roadlake.models.kriging.mmbk import PRIOR_DEGREES_OF_FREEDOM, average_models, fit_models, mmbk, soft_regions
from roadlake.models.kriging.ordinary import ordinary_kriging
from roadlake.models.kriging.variogram import KERNELS, Variogram


def test_models_are_averaged_by_their_marginal_likelihood():
    """With the mean and variance integrated out, differences between readings follow a multivariate t."""
    random = np.random.default_rng(0)
    distance = Layout.along(random.uniform(0, 4, 7)).distance_mi
    readings = random.normal(20, 1.5, (6, 1))
    covariances = np.array([Variogram(kernel, 0.5, 2.0, 1.5).covariance(distance) for kernel in KERNELS])
    prior = np.array([0.1, 0.2, 0.3, 0.4])
    differences = np.diff(np.eye(6), axis=0)
    shapes = [differences @ covariance[:6, :6] @ differences.T for covariance in covariances]
    distributions = [multivariate_t(shape=shape, df=PRIOR_DEGREES_OF_FREEDOM) for shape in shapes]
    likelihood = [distribution.pdf(np.diff(readings[:, 0])) for distribution in distributions]
    means = [
        krige_with_covariance(covariance, np.vstack([readings, [np.nan]])).mean[6, 0] for covariance in covariances
    ]
    assert average_models(covariances, readings, prior)[0][0] == pytest.approx(
        np.average(means, weights=prior * likelihood)
    )


def test_the_number_of_regions_is_the_number_of_daily_patterns():
    random = np.random.default_rng(0)
    region = np.repeat(np.arange(3), 16)
    patterns = np.exp(-(((np.arange(48) - np.array([[10], [24], [38]])) / 5) ** 2)) + 0.1
    values = patterns[region] * random.uniform(500, 900, (48, 1)) + random.normal(0, 10, (48, 48))
    shares = soft_regions(values)
    assert shares.shape == (48, 3)
    assert len(set(zip(region, shares.argmax(axis=1), strict=True))) == len(set(shares.argmax(axis=1))) == 3
    models = fit_models(values, Layout.along(np.arange(48.0)).distance_mi)
    assert [model.variogram.kernel for model in models] == 3 * list(KERNELS)


def test_intervals_follow_local_roughness_where_one_variogram_cannot():
    random = np.random.default_rng(0)
    position = np.arange(64.0)
    truth = 60 + random.normal(size=(64, 40)) * np.where(position < 32, 1, 10)[:, None]
    values = truth.copy()
    values[[8, 56]] = np.nan
    gaps = Gaps(values, 300, Layout.along(position))
    local = mmbk(gaps).sd
    single = ordinary_kriging(gaps).sd
    assert local[56].mean() > 3 * local[8].mean()
    assert single[56].mean() == pytest.approx(single[8].mean(), rel=0.1)
