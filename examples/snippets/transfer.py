"""Moves money from account 1 to account 2, with gql over an HTTP transaction.

Usage: GRAPHQL_TX_URL=http://127.0.0.1:8080/v1/graphql python transfer.py AMOUNT
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urljoin

import httpx
from gql import Client, GraphQLRequest
from gql.client import SyncClientSession
from gql.transport.httpx import HTTPXTransport

ADD = """
mutation ($id: Int!, $amount: Int!) {
  update_account_by_pk(pk_columns: {id: $id}, _inc: {balance: $amount}) { balance }
}
"""
TIMEOUT_SECONDS = 60


@contextmanager
def transaction(url: str, headers: dict[str, str]) -> Iterator[SyncClientSession]:
    """Commits when the block ends, and aborts if it raises."""

    def post(path: str) -> httpx.Response:
        response = httpx.post(urljoin(url, path), headers=headers, timeout=TIMEOUT_SECONDS)
        if not response.is_success:
            raise RuntimeError(response.text)
        return response

    transaction_id = post("transactions").json()["id"]
    inside = {**headers, "X-Transaction-Id": transaction_id}
    try:
        with Client(transport=HTTPXTransport(url, headers=inside, timeout=TIMEOUT_SECONDS)) as session:
            yield session
    except BaseException:
        # If the abort is lost too, the idle timeout rolls back.
        with suppress(httpx.HTTPError, RuntimeError):
            post(f"transactions/{transaction_id}/abort")
        raise
    post(f"transactions/{transaction_id}/commit")


def main() -> None:
    amount = int(sys.argv[1])
    secret = os.environ.get("GRAPHQL_TX_ADMIN_SECRET")
    headers = {"X-Hasura-Admin-Secret": secret} if secret else {}
    with transaction(os.environ["GRAPHQL_TX_URL"], headers) as session:
        session.execute(GraphQLRequest(ADD, variable_values={"id": 2, "amount": amount}))
        session.execute(GraphQLRequest(ADD, variable_values={"id": 1, "amount": -amount}))
    print("committed")


if __name__ == "__main__":
    main()
