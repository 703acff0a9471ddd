import numba
import numpy as np

from pbmstream.estimators.counts.logarithm import vector_log


@numba.njit
def logs(x):
    found = np.empty(len(x))
    for index in range(len(x)):
        found[index] = vector_log(x[index])
    return found


def test_the_logarithm_is_good_to_two_ulp_wherever_a_number_lies_in_a_vector():
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [np.exp(rng.uniform(-700, 700, 100_000)), rng.uniform(0.4, 2.5, 100_000), [1.0, 2**0.5]]
    )
    exact = np.log(x.astype(np.longdouble))
    assert np.all(np.abs(logs(x) - exact) <= 2 * np.abs(np.spacing(exact.astype(float))))
    assert logs(x[:99]).tolist() == [logs(x[index : index + 1])[0] for index in range(99)]


def test_numbers_with_no_logarithm_give_what_the_docstring_says():
    assert np.isnan(logs(np.array([np.nan, np.inf]))).all()
    np.testing.assert_allclose(logs(np.array([0.0, -1.0, 1e-320])), np.log(2.2250738585e-308))
