"""A client that names both hosts, and tries each write until it is taken. Prints when each was sent, and acknowledged."""

import random
import select
import sys
import time

import psycopg

url, statement, accounts, rest = sys.argv[1:]
connection = None
while not select.select([sys.stdin], [], [], float(rest) / 1000)[0]:
    sent = time.time()
    while True:
        try:
            connection = connection or psycopg.connect(url, autocommit=True)
            connection.execute(statement.replace("$1", "%(id)s"), {"id": random.randint(1, int(accounts))})
            break
        except psycopg.errors.ReadOnlySqlTransaction:
            pass
        except psycopg.OperationalError:
            connection = None
        time.sleep(0.01)
    print(sent * 1000, time.time() * 1000, flush=True)
