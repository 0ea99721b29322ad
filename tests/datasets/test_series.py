import numpy as np

from smcjax import datasets


def test_arrays():
    nile, oil = datasets.nile(), datasets.wti()
    assert (nile.shape, nile[0], nile.dtype) == ((100,), 1120, float)
    assert oil.shape == (1003,)
    np.testing.assert_allclose(oil[1], 100 * np.log(50.05 / 52.72), atol=1e-5)


def test_pandas():
    nile, oil = datasets.nile(as_pandas=True), datasets.wti(as_pandas=True)
    assert (nile[1872], nile.index[-1]) == (1160, 1970)
    assert (oil.index[0].year, oil.index[-1].year) == (2015, 2018)
    np.testing.assert_array_equal(oil, datasets.wti())
