"""The flags that several commands share."""

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from privsample_ppl.privacy.notions import Notion


def add_budget_options(parser: argparse.ArgumentParser) -> Any:
    """Add the flags that `privacy_from` reads, and return their group."""
    group = parser.add_argument_group("privacy")
    group.add_argument("--epsilon", type=float, help="the budget of pure LDP; smaller hides more")
    group.add_argument("--delta", type=float, help="with --epsilon: approximate LDP")
    group.add_argument("--nu", type=float, help="in place of --epsilon: Gaussian LDP")
    group.add_argument(
        "--shuffled-clients",
        type=int,
        metavar="N",
        help="with --epsilon and --delta: the budget holds once N clients' releases are shuffled",
    )
    return group


def add_privacy_options(parser: argparse.ArgumentParser, default_gamma: str) -> None:
    """Add the flags for the budget, the mechanism and γ. Each is None unless it is given."""
    group = add_budget_options(parser)
    group.add_argument(
        "--mechanism",
        choices=("energy", "clip", "mixture"),
        help="default: clip, or energy for tables and Samples",
    )
    group.add_argument(
        "--gamma",
        type=float,
        help="the ratio of a client's density to the reference's to tune for; it never weakens "
        f"the guarantee (default: {default_gamma})",
    )


def privacy_from(args: argparse.Namespace) -> "Notion":
    """The budget that the flags ask for."""
    from privsample_ppl.privacy.notions import ApproxLDP, GaussianLDP, PureLDP, ShuffledDP

    if args.shuffled_clients is not None:
        if args.epsilon is None or args.delta is None or args.nu is not None:
            raise ValueError(
                "Expected --shuffled-clients with --epsilon and --delta, and without --nu. Try "
                "--epsilon 1 --delta 1e-6."
            )
        return ShuffledDP(args.epsilon, args.delta, args.shuffled_clients)
    if args.nu is not None:
        if args.epsilon is not None or args.delta is not None:
            raise ValueError("Expected --nu alone, or --epsilon with or without --delta; got both.")
        return GaussianLDP(args.nu)
    if args.epsilon is None:
        raise ValueError("Expected a budget. Give one with --epsilon, as in --epsilon 4, or --nu.")
    return PureLDP(args.epsilon) if args.delta is None else ApproxLDP(args.epsilon, args.delta)
