"""Model files whose client or reference is given by its samples, or from outside JAX."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from privsample_ppl.mechanisms import Mechanism
    from privsample_ppl.privacy.notions import Notion


def wants_energy(flag: str | None, names: dict[str, Any]) -> bool:
    """Whether the flag says so or, without one, either side has draws and no density."""
    from privsample_ppl.clients.kinds import as_law

    if flag is not None:
        return flag == "energy"
    try:
        return not (as_law(names["reference"]).has_density and as_law(names["client"]).has_density)
    except TypeError:  # The mechanism says which of the two it cannot take.
        return False


def energy(
    privacy: "Notion", names: dict[str, Any], gamma: float | None, num_samples: int | None
) -> "Mechanism":
    """The energy mechanism of a model file, with its `metric` if it defines one."""
    from privsample_ppl.mechanisms.energy import EnergyMechanism
    from privsample_ppl.universes import Neighborhood

    universe = Neighborhood(names["reference"], gamma)
    return EnergyMechanism(privacy, universe, num_samples=num_samples, metric=names.get("metric"))


def refuse_forecast(flag: str | None, names: dict[str, Any]) -> None:
    """Refuse to forecast in nats where there are no densities in JAX."""
    from privsample_ppl.clients.kinds import as_reference

    if wants_energy(flag, names) or not as_reference(names["reference"]).is_in_jax:
        raise ValueError(
            "A forecast needs the clip or the mixture, and densities in JAX. For samples, release "
            "a list of copies of a public stand-in, or evaluate them as a table of rows."
        )


def is_in_jax(mechanism: "Mechanism") -> bool:
    """Whether this is the clip or the mixture on a NumPyro reference."""
    from privsample_ppl.mechanisms.energy import EnergyMechanism

    return (
        not isinstance(mechanism, EnergyMechanism) and mechanism.universe.reference_copy.is_in_jax
    )
