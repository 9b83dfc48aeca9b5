"""A whole survey on this machine: a server, made-up devices over real HTTP, and the estimate.

    python collect.py [--wait]

It needs the extra `server`. With --wait, the server stays up so that you can see its page.
"""

import contextlib
import io
import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

import privsample_ppl as ps

NUM_PEOPLE, EPSILON = 2000, 4
FORM = {
    "fields": [
        {"name": "travel", "type": "string", "categories": ["car", "bus", "bicycle", "on foot"]},
        {"name": "minutes", "type": "integer", "constraints": {"minimum": 0, "maximum": 180}},
        {"name": "late this week", "type": "boolean"},
    ]
}


def made_up_people() -> pd.DataFrame:
    """How each gets to work. The server never sees these rows."""
    random = np.random.default_rng(0)
    travel = random.choice(4, NUM_PEOPLE, p=[0.45, 0.25, 0.2, 0.1])
    minutes = random.gamma(4, np.array([7, 11, 5, 3])[travel]).round().clip(0, 180)
    return pd.DataFrame(
        {
            "travel": np.array(["car", "bus", "bicycle", "on foot"])[travel],
            "minutes": minutes.astype(int),
            "late this week": random.random(NUM_PEOPLE) < minutes / 100,
        }
    )


@contextlib.contextmanager
def collector(database: Path, token: str) -> Iterator[str]:
    """Run `privsample serve` on a free port, and give its address."""
    privsample = [sys.executable, "-c", "from privsample_ppl.cli import main; exit(main())"]
    with subprocess.Popen(
        [*privsample, "serve", "--database", str(database), "--port", "0"],
        env=os.environ | {"PRIVSAMPLE_TOKEN": token},
        stderr=subprocess.PIPE,
        text=True,
    ) as server:
        try:
            said = ""
            while not (address := re.search(r"http://\S+", said)):
                line = server.stderr.readline()
                if not line:
                    raise SystemExit(said)
                said += line
            yield address[0]
        finally:
            server.terminate()


def take_part(http: httpx.Client, people: pd.DataFrame, invitations: list[str]) -> None:
    """What `privsample join` does for one person, without its consent, ledger and delay."""
    asked = ps.Round.parse(http.get("/v1/round").raise_for_status().content, max_epsilon=EPSILON)
    for answer in asked.release(people, row_per_client=True):
        invitation = {"Authorization": f"Bearer {invitations.pop()}"}
        http.post("/v1/answers", content=answer.to_json(), headers=invitation).raise_for_status()


def run_rounds(study: ps.Study, http: httpx.Client, people: pd.DataFrame) -> None:
    """Invite people in waves, each as large as the open round has room for."""
    while len(people):
        *earlier, (answers, planned) = study.round_sizes()
        if answers >= planned:  # The server is building the next round.
            time.sleep(0.1)
            continue
        wave, people = people[: planned - answers], people[planned - answers :]
        print(f"Round {len(earlier)}: {len(wave):,} devices answer.", flush=True)
        take_part(http, wave, study.invite(len(wave)))


def show(estimates: pd.DataFrame, people: pd.DataFrame) -> None:
    """Print some estimates beside the truth."""
    shares = people["travel"].value_counts(normalize=True)
    truth = {("travel", f"share of {level}"): share for level, share in shares.items()}
    truth["minutes", "mean"] = people["minutes"].mean()
    shown = estimates.loc[list(truth), ["estimate", "low", "high"]].assign(truth=truth.values())
    print(f"\n90% intervals from {NUM_PEOPLE:,} answers at ε = {EPSILON}\n")
    print(shown.round(3).to_string())


def main(waits: bool) -> None:
    people, token = made_up_people(), secrets.token_urlsafe()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        schema, database = ps.tables.Schema(FORM), Path(folder) / "study.db"
        study = ps.Study(schema, ps.PureLDP(EPSILON), num_clients=NUM_PEOPLE, database=database)
        with collector(database, token) as url:
            print(f"The analyst's page is {url}/?token={token}", flush=True)
            # The first person has the real device, with a ledger of their own.
            ledger, (invitation,) = ps.Ledger(Path(folder) / "ledger.db", budget=8), study.invite(1)
            ps.join(url, people[:1], ledger=ledger, invitation=invitation, yes=True, delay=2)
            with httpx.Client(base_url=url, timeout=600, trust_env=False) as http:
                run_rounds(study, http, people[1:])
                reply = http.get("/estimates.csv", headers={"Authorization": f"Bearer {token}"})
            show(pd.read_csv(io.StringIO(reply.raise_for_status().text), index_col=[0, 1]), people)
            if waits:
                input("\nPress Enter to stop the server.")
        study.close()


if __name__ == "__main__":
    main(waits="--wait" in sys.argv)
