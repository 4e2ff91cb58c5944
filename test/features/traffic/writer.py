"""Keeps writing on whichever host takes writes, until its input ends. Prints each token and port that it was told of."""

import select
import sys

import psycopg

url, name = sys.argv[1:]
connection, count = None, 0
while not select.select([sys.stdin], [], [], 0.02)[0]:
    count += 1
    token = f"{name} {count}"
    try:
        connection = connection or psycopg.connect(url, autocommit=True)
        row = connection.execute("insert into entry values (%s) returning inet_server_port()", [token]).fetchone()
        print(token, row[0], sep=",", flush=True)
    except psycopg.errors.ReadOnlySqlTransaction:
        # As a pool does, it keeps a connection that still works.
        pass
    except psycopg.OperationalError:
        connection = None
