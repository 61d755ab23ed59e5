"""Calls a cluster until standard input ends, and prints a line of JSON for each round of calls.

It is run with the earlier release's client, so it imports nothing else of ours.
"""

import json
import select
import sys

from snowflaked_client import Client, SnowflakedError


def main(zookeeper: str) -> None:
    with Client(zookeeper=zookeeper, useragent="released") as client:
        while not select.select([sys.stdin], [], [], 0.002)[0]:
            try:
                ids = [client.get_id(), *client.get_ids(100)]
                print(json.dumps({"ids": ids, "owner": client.lookup("cache", "key")}), flush=True)
            except SnowflakedError as error:
                print(json.dumps({"error": repr(error)}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
