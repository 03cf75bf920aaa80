import matplotlib
import pytest

import lexis

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def lung():
    return lexis.Lexis(
        lexis.datasets.load("lung"),
        exit={"tfe": "time"},
        exit_state="status",
        states={1: "Alive", 2: "Dead"},
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
