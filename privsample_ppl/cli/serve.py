"""`privsample serve`."""

import argparse
import functools
import importlib.util
import ipaddress
import os
import re
import secrets
import signal
import socket
from typing import Any

from privsample_ppl.cli.output import say
from privsample_ppl.cli.study import add_database_options, open_study
from privsample_ppl.errors import whole_number
from privsample_ppl.progress import status

_TOKEN_VARIABLE = "PRIVSAMPLE_TOKEN"  # not a flag, which the machine's other users could read


def register(commands: Any) -> None:
    """Add the command."""
    parser = commands.add_parser(
        "serve",
        help="collect a study's answers over HTTP, and show its estimates",
        description="Serve a study from `privsample study new` to devices, and its page to the "
        f"analyst. The page's token is {_TOKEN_VARIABLE}, or else a random one that is printed.",
    )
    add_database_options(parser)
    parser.add_argument("--host", default="127.0.0.1", help="default: 127.0.0.1, this machine only")
    parser.add_argument("--port", type=int, default=8000, help="default: 8000; 0 takes a free one")
    parser.add_argument("--open", action="store_true", help="count answers without invitations")
    parser.set_defaults(run=_run, shows_loading=False)


def _run(args: argparse.Namespace) -> None:
    whole_number("--port", args.port, 0, 65535)
    token = _token()
    for name in ("jinja2", "starlette", "uvicorn"):
        if importlib.util.find_spec(name) is None:
            raise ImportError(f"A server needs {name}. Install privsample_ppl's extra `server`.")

    with status("Loading", show=True):
        from privsample_ppl.collector import server

    with server.listen(args.host, args.port) as listener:
        with status("Opening the study", show=True):
            opener = functools.partial(open_study, args.database, args.model)
            app = server.application(
                args.database, opener, token=token, needs_invitation=not args.open
            )
        _announce(listener, token, args.open)
        if args.owns_process:
            # Ctrl-C would end the process at once. uvicorn first finishes its replies and closes
            # the database, and then passes the signal on.
            signal.set_wakeup_fd(-1)
        server.http_server(app).run([listener])


def _token() -> str:
    token = os.environ.get(_TOKEN_VARIABLE) or secrets.token_urlsafe(24)
    if not re.fullmatch(r"[!-~]{16,}", token):
        raise ValueError(
            f"Expected {_TOKEN_VARIABLE} to have 16 or more ASCII characters, without spaces; got "
            f"{len(token)}. Choose a longer one, or unset it to get a random one."
        )
    return token


def _announce(listener: socket.socket, token: str, is_open: bool) -> None:
    host, port, *_ = listener.getsockname()
    url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    say(f"Devices join at {url}")
    if os.environ.get(_TOKEN_VARIABLE):
        say(f"The analyst's page is {url}/ and its token is in {_TOKEN_VARIABLE}.")
    else:
        say(f"The analyst's page is {url}/?token={token}")
    if is_open:
        say("The study is open: anyone who reaches it can answer, as often as they like.")
    else:
        say("Each answer needs an invitation, from `privsample study invite`.")
    if not ipaddress.ip_address(host).is_loopback:
        say(
            "This is plain HTTP, which devices refuse off loopback. Put a TLS proxy in front of it."
        )
