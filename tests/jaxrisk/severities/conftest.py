import pytest

import jaxrisk


@pytest.fixture(scope="session")
def discs():
    """One circle each, and a reduced mass of 375 kg."""
    return jaxrisk.build_model(
        jaxrisk.Vehicle(2, 2, 1500), jaxrisk.Vehicle(2, 2, 500), integrator=jaxrisk.Tables(1.0)
    )
