"""The caller's choice of a budget and a mechanism."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from privsample_ppl.clients.reference import Reference
from privsample_ppl.errors import whole_number
from privsample_ppl.mechanisms.base import Mechanism
from privsample_ppl.mechanisms.energy import EnergyMechanism
from privsample_ppl.mechanisms.population import PopulationMechanism
from privsample_ppl.privacy.band import Band
from privsample_ppl.privacy.calibration import MAX_SAMPLES, widest_band
from privsample_ppl.privacy.notions import Notion, check_notion
from privsample_ppl.tables.model.student_t import Model
from privsample_ppl.universes import Neighborhood

if TYPE_CHECKING:
    from privsample_ppl.mechanisms.density import DensityMechanism

ROW_KINDS = ("energy", "population")  # They take every kind of column, and need no JAX.
KINDS = (*ROW_KINDS, "clip", "mixture")


@dataclass(frozen=True)
class Budget:
    """The caller's choices, checked before any file is read."""

    privacy: Notion
    num_samples: int
    kind: str

    def __post_init__(self) -> None:
        check_notion(self.privacy)
        whole_number("num_samples", self.num_samples, 1, MAX_SAMPLES)
        if not isinstance(self.kind, str) or self.kind not in KINDS:
            raise ValueError(
                "Expected mechanism to be 'energy', 'population', 'clip' or 'mixture'; got "
                f"{self.kind!r:.80}."
            )

    def band(self, gamma: float) -> Band:
        """The band of each sample. It follows from the budget and γ alone."""
        return widest_band(self.privacy, 1 / gamma, gamma, self.num_samples)

    def row_mechanism(self, reference: Reference, gamma: float) -> Mechanism:
        """The population mechanism around this reference if it was asked for, and else energy."""
        kind = PopulationMechanism if self.kind == "population" else EnergyMechanism
        return kind(self.privacy, Neighborhood(reference, gamma), num_samples=self.num_samples)

    def density_mechanism(self, model: Model, gamma: float) -> "DensityMechanism":
        """The mixture on the scores if it was asked for, and else the clip. They bring in JAX."""
        from privsample_ppl.mechanisms.density import ClipMechanism, MixtureMechanism

        kind = MixtureMechanism if self.kind == "mixture" else ClipMechanism
        universe = Neighborhood(model.reference(), gamma)
        return kind(self.privacy, universe, num_samples=self.num_samples)
