import pytest


@pytest.fixture(autouse=True)
def pyplot():
    """Draws off screen, and renders the last figure of each test, since drawing is lazy."""
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    with pyplot.rc_context({"figure.dpi": 30}):
        yield pyplot
        for number in pyplot.get_fignums()[-1:]:
            pyplot.figure(number).canvas.draw()
    pyplot.close("all")
