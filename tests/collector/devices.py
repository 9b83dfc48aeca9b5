"""A form with hostile names, made-up people, and a device that uses nothing of the package.

The device follows the protocol's description word for word, as one in another language would.
"""

import bisect
import json
import math
import secrets

SCRIPT, FORMULA = "<script>document.title='x'</script>", "=1+1"
PETS = ["cat", "<img src=x>", "@SUM(A1)"]
FORM = {
    "fields": [
        {"name": SCRIPT, "type": "string", "categories": PETS},
        {"name": FORMULA, "type": "boolean"},
        {"name": "age", "type": "integer", "constraints": {"minimum": 18, "maximum": 90}},
    ]
}
CAT_SHARE, MEAN_AGE = 0.6, 35


def person(random):
    pet = random.choices(PETS, [CAT_SHARE, 0.3, 0.1])[0]
    return {SCRIPT: pet, FORMULA: random.random() < 0.2, "age": random.randint(20, 50)}


def own_leaf(round, tree, row):
    settings, states = round["settings"], []
    for field, cuts in zip(round["subject"]["codebook"]["fields"], settings["cuts"], strict=True):
        number = row[field["name"]]
        if isinstance(number, str):
            number = field["levels"].index(number)
        states.append(len(cuts) + 1 if number is None else bisect.bisect_right(cuts, number))
    for feature, state, leaf in settings["shortcuts"][tree] if "shortcuts" in settings else ():
        if states[feature] == state:
            return leaf
    leaf = 0
    for count, (parent, index, threshold) in enumerate(settings["splits"][tree], 1):
        ranking = settings["rankings"][index]
        if leaf == parent and ranking["ranks"][states[ranking["feature"]]] > threshold:
            leaf = count
    return leaf


def answer_to(reply, row, random):
    """The text of one row's answer to the round in this reply."""
    round = reply.json()
    (question,), trees = round["questions"], round["settings"]["splits"]
    tree = random.randrange(len(trees))
    weights = [1.0] * (len(trees[tree]) + 1)
    weights[own_leaf(round, tree, row)] = math.exp(question["privacy"]["epsilon"])
    (leaf,) = random.choices(range(len(weights)), weights)
    return json.dumps(
        {
            "format": "privsample-answer",
            "version": 1,
            "round": reply.headers["Round-Digest"],
            "identifier": secrets.token_hex(16),
            "question": question["name"],
            "index": tree * len(weights) + leaf,
        }
    )


def post(client, text, invitation=None):
    headers = {"Authorization": f"Bearer {invitation}"} if invitation else {}
    return client.post("/v1/answers", content=text, headers=headers)
