#!/usr/bin/env bash
# Moves money from account 1 to account 2, with curl and jq over an HTTP transaction.
# Usage: GRAPHQL_TX_URL=http://127.0.0.1:8080/v1/graphql ./transfer.sh AMOUNT
set -euo pipefail

amount=${1:?give the amount}
transactions=${GRAPHQL_TX_URL%/graphql}/transactions

post() {
  curl --silent --show-error --fail-with-body --write-out '\n' --request POST \
    --header "X-Hasura-Admin-Secret: ${GRAPHQL_TX_ADMIN_SECRET:-}" "$@"
}

add() {
  jq --null-input --argjson id "$1" --argjson amount "$2" '{
    query: "mutation ($id: Int!, $amount: Int!) {
      update_account_by_pk(pk_columns: {id: $id}, _inc: {balance: $amount}) { balance }
    }",
    variables: {$id, $amount}
  }' | post "$GRAPHQL_TX_URL" --header "X-Transaction-Id: $id" --json @-
}

begun=$(post "$transactions") || { echo "$begun" >&2 && exit 1; }
id=$(jq --raw-output .id <<<"$begun")
add 2 "$amount"
add 1 "-$amount"
# If either failed, this fails too, and nothing is saved.
post "$transactions/$id/commit"
