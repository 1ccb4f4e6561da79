"""Every model prints its settings."""

import pytest

from calver.models import sveir
from calver.models.hiv import HIVStandIn
from calver.models.surveillance import Surveillance
from calver.paper import Study


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (sveir.SIR(763), "SIR(population=763)"),
        (
            sveir.SVEIR(99, 0.5),
            "SVEIR(population=99, vaccinated=0.5, efficacy=0.97, latent_days=10.0, infectious=1.0)",
        ),
        (HIVStandIn(), "HIVStandIn()"),
        (Surveillance([0, 7, 14], [7, 14, 21], typical=5), "Surveillance(3 periods in 21 days)"),
        (
            Study("two", "quick", 4),
            "Study(mobility, jump; seed=4; "
            "Sizes(runs_per_point=200, train=17000, test=300, centroid=0.005))",
        ),
    ],
    ids=["SIR", "SVEIR", "HIVStandIn", "Surveillance", "Study"],
)
def test_it_prints_its_settings(model, text):
    assert repr(model) == text
