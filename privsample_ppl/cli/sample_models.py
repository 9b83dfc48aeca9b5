"""Model files whose client or reference is given by its samples, or from outside JAX."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from privsample_ppl.mechanisms import Mechanism
    from privsample_ppl.privacy.notions import Notion


def wants_energy(flag: str | None, names: dict[str, Any]) -> bool:
    """Whether the flag says so or, without one, either side has draws and no density."""
    from privsample_ppl.clients.foreign import has_foreign_density
    from privsample_ppl.clients.kinds import is_foreign
    from privsample_ppl.clients.points.samples import Samples

    if flag is not None:
        return flag == "energy"
    client = names["client"]
    laws = [names["reference"], *(client if isinstance(client, list | tuple) else [client])]
    return any(
        isinstance(law, Samples) or (is_foreign(law) and not has_foreign_density(law))
        for law in laws
    )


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
    from privsample_ppl.clients.kinds import is_numpyro

    if wants_energy(flag, names) or not is_numpyro(names["reference"]):
        raise ValueError(
            "A forecast needs the clip or the mixture, and densities in JAX. For samples, release "
            "a list of copies of a public stand-in, or evaluate them as a table of rows."
        )


def is_in_jax(mechanism: "Mechanism") -> bool:
    """Whether this is the clip or the mixture on a NumPyro reference."""
    from privsample_ppl.mechanisms.energy import EnergyMechanism

    return (
        not isinstance(mechanism, EnergyMechanism) and mechanism.universe.taken.packed is not None
    )
