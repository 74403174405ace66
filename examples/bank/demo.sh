#!/usr/bin/env bash
# Starts a private Postgres and the sidecar, shows two transfers, and serves until Ctrl-C.
# usage: demo.sh SIDECAR_BINARY, with PORT to choose the port.
set -euo pipefail

sidecar=$1
here=$(cd "$(dirname "$0")" && pwd)
bin=$("$here/../../scripts/postgres-bin")
# Not $TMPDIR: the path of a Unix socket must be short.
folder=$(mktemp -d /tmp/graphql-tx-demo.XXXXXX)
as_postgres=()
if [[ $(id -u) == 0 ]]; then
  chown nobody "$folder"
  as_postgres=(setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups)
fi

postgres() {
  (cd "$folder" && ${as_postgres[@]+"${as_postgres[@]}"} "$bin/$1" -D data "${@:2}" >/dev/null)
}

stop() {
  trap '' INT TERM
  if [[ ${server:-} ]]; then
    kill "$server" 2>/dev/null || true
    wait "$server" || true
  fi
  postgres pg_ctl -m immediate stop 2>/dev/null || true
  rm -rf "$folder"
}
trap stop EXIT
trap 'exit 0' INT TERM HUP

postgres initdb -A trust -U postgres -E UTF8 --no-locale --no-sync
postgres pg_ctl -l log -o "-c listen_addresses= -k $folder -c max_prepared_transactions=100" start
database="postgres://postgres@localhost/postgres?host=$folder"
"$bin/psql" -Xq -v ON_ERROR_STOP=1 -h "$folder" -U postgres -f "$here/schema.sql"

port=${PORT:-8080}
while [[ ! ${PORT:-} ]] && (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; do port=$((port + 1)); done
export GRAPHQL_TX_LISTEN=127.0.0.1:$port
"$sidecar" serve --database-url "$database" --config "$here/settings.yaml" --console 2>"$folder/sidecar.log" &
server=$!
until "$sidecar" shell <<<'{ __typename }' >/dev/null 2>&1; do
  kill -0 "$server" 2>/dev/null || { cat "$folder/sidecar.log" >&2; exit 1; }
  sleep 0.1
done

balances() {
  echo "  balances: $("$sidecar" shell <<<'{ account(order_by: {id: asc}) { owner balance } }')"
}

# The credit comes first, so that a refused debit has something to undo.
transfer() {
  "$sidecar" shell 2>&1 <<END | sed 's/^/  /'
begin serializable
mutation { credit: update_account_by_pk(pk_columns: {id: 2}, _inc: {balance: $1}) { owner balance } }
mutation { debit: update_account_by_pk(pk_columns: {id: 1}, _inc: {balance: -$1}) { owner balance } }
mutation { insert_transfer_one(object: {from_id: 1, to_id: 2, amount: $1}) { id } }
commit
END
}

echo "Two accounts"
balances
printf '\nAda sends Grace 30, and the transaction commits\n'
transfer 30
balances
printf '\nAda sends 500, which she does not have, and the transaction rolls back\n'
if transfer 500; then exit 1; fi
balances

cat <<END

Console    http://$GRAPHQL_TX_LISTEN/console
GraphQL    http://$GRAPHQL_TX_LISTEN/v1/graphql (HTTP, and WebSocket with the subprotocol graphql-tx)
Shell      $sidecar shell --url http://$GRAPHQL_TX_LISTEN/v1/graphql
Postgres   $bin/psql -h $folder -U postgres

In the console, press Begin, run this, and press Commit:
  mutation { update_account_by_pk(pk_columns: {id: 1}, _inc: {balance: 5}) { owner balance } }
For the client (docs/client.md) and examples/snippets, in another terminal:
  export GRAPHQL_TX_URL=http://$GRAPHQL_TX_LISTEN/v1/graphql

Serving until Ctrl-C.
END
wait "$server"
